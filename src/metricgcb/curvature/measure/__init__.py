"""The paper's pointwise measure of one map, how much of it is rounding, and its witnesses.

May import: operators, spaces, storage.
"""
