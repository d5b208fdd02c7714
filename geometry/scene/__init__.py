"""Bodies in layers, their symmetry, and the region around them that is meshed.

May import: shapes, simplex.
"""
