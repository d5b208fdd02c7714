"""The reference triangle and tetrahedron, and helpers for arrays of indices.

May import: no other folder.
"""
