"""Figures, drawn with no screen.

May import: output, runtime.
"""
