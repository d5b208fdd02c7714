"""The levels of discretisation and the error that they show, for every kind of solve.

May import: bloch, fem, fields, materials, models, modes, parallel, problem, solvers.
"""
