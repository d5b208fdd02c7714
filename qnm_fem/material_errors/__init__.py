"""What the fits to measured data add to the errors of modes and spectra, and a second fit where it is much.

May import: fem, fields, materials, materials.measured, modes, problem.
"""
