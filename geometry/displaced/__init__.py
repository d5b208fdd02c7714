"""A shape whose surface is moved along its normal by a function h.

May import: cad, shapes, simplex.
"""
