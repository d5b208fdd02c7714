"""Modes and Green's functions on the bodies' surfaces, which is all that the perturbation theory sees.

May import: fem, fields, materials, models, modes, parallel, problem, solvers, sphere.
"""
