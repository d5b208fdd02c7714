"""A plane wave on a grating or a metasurface: what each diffraction order carries off, and what is absorbed.

May import: bloch, driven, fem, fields, material_errors, materials, models, modes, parallel, problem,
refinement, solvers.
"""
