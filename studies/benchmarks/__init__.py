"""Measurements of speed and memory. Each module has a function `run`, which writes a CSV table.

May import: benchmarks.peer, case, case.files, paper, plots, runtime.
"""
