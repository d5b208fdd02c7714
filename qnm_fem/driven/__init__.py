"""Solves at real frequencies: a plane wave or a point dipole drives the operator whose poles are the QNMs.

May import: eigen, fem, fields, material_errors, materials, models, modes, parallel, problem, refinement,
solvers, surface.
"""
