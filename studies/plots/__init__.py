"""Figures, drawn with no screen.

May import: case, output, runtime.
"""
