"""Permittivity as a function of complex frequency, and the built-in materials.

May import: no other folder.
"""
