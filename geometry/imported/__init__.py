"""Shapes from users' STEP and mesh files.

May import: cad, shapes, simplex.
"""
