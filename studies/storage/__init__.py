"""Results that are read back later. Each file carries its format version.

May import: case, case.files, runtime.
"""
