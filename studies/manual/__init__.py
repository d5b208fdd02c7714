"""Writes the parts of the manual that come from the code: the gallery and the API reference.

May import: benchmarks, case, output, plots, runtime, storage.
"""
