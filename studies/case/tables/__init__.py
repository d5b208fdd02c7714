"""The tables that belong to one command each, such as [deform], and the grids that they vary.

May import: case.
"""
