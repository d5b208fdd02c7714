"""Shapes from users' files: STEP, BREP, STL, GDSII and Gmsh meshes.

May import: cad, shapes, simplex.
"""
