"""The models. Each owns its domain, its symmetry classes and its rules of refinement.

May import: fem, materials, modes, problem.
"""
