"""The other solvers of the benchmarks. The contest's process loads nothing of ours beyond this folder.

May import: no other folder.
"""
