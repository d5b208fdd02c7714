"""The paper's first-order theory, Eqs. (1b) to (3), and the rival formulas that it is compared with.

May import: surface_green.
"""
