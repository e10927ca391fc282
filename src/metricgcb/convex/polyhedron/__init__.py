"""Linear constraints, whose projection and support are programmes of their own.

May import: convex, convex.kernel, convex.terms, storage.
"""
