"""The work and the output of `qnm-fem radiation`, and the figure of a far field.

May import: case, case.tables, output, plots, runtime, storage.
"""
