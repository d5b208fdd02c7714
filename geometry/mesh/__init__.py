"""Curved meshes as plain arrays: their grading, PML cells, quadrature and point location.

May import: scene, shapes, simplex.
"""
