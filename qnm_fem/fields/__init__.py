"""A field at any point: in the mesh, beyond it, and in the far zone.

May import: bloch, fem, materials, modes, problem.
"""
