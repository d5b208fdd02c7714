"""The shift of a frequency to second order in the deformation.

May import: first_order, morph, surface_green.
"""
