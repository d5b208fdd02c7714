"""Mie theory: the exact modes of a sphere, and of a circular wire.

May import: fem, fields, material_errors, materials, modes, problem.
"""
