"""`find_modes`: search each symmetry class, tell QNMs from numerical modes, and refine.

May import: bloch, fem, fields, material_errors, materials, models, modes, parallel, problem, refinement,
solvers, surface.
"""
