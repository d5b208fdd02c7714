"""`find_bands`: the modes of a lattice along a path or over a grid of Bloch vectors.

May import: bloch, eigen, fem, fields, materials, models, modes, parallel, problem, refinement, solvers.
"""
