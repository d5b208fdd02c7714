"""Shapes as solids of Gmsh and OpenCASCADE.

May import: shapes, simplex.
"""
