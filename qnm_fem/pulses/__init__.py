"""The field in time under a pulse: the reduced model of a spectrum, transformed pole by pole.

May import: bloch, diffraction, driven, fem, fields, material_errors, materials, models, modes, parallel,
problem, refinement, solvers.
"""
