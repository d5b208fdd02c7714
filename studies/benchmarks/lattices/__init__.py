"""The benchmarks of lattices: the cost of a band, and a spectrum beside a Fourier modal method.

May import: benchmarks.peer, runtime.
"""
