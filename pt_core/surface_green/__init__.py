"""Sums over all modes as a Green's function on the surface, for the second order and for Eq. (4).

May import: first_order.
"""
