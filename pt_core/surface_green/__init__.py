"""Sums over all modes as a Green's function on the surface, for fields, the second order and Eq. (4).

May import: no other folder.
"""
