"""The spaces that fit in one file each: the orthant, the sphere, trees and products.

May import: spaces, spaces.means, spaces.regions, storage.
"""
