"""Modes as tables, JSON and exported fields.

May import: case, runtime.
"""
