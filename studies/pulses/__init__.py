"""The output of `qnm-fem pulse`: tables, a figure and an animation.

May import: output, plots, runtime.
"""
