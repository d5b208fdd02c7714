"""Results as HTML: the report of a folder, and what a notebook shows.

May import: output, plots, runtime.
"""
