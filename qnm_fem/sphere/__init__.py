"""Mie theory: the exact modes and cross-sections of a sphere.

May import: fem, fields, materials, modes, problem.
"""
