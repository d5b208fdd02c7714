"""The studies. Each module with a function `run(out: Path)` is one, named with dashes.

May import: output, plots, runtime.
"""
