"""How modes and spectra change with a material: the errors of fits, a second fit, and index sensing.

May import: fem, fields, materials, materials.measured, modes, problem.
"""
