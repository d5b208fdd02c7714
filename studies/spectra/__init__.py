"""The work and the output of `qnm-fem spectrum`.

May import: case, case.tables, output, plots, runtime, storage.
"""
