"""The discretisation: elements, weak forms, the PML and the wave operator T(ω).

May import: materials, modes, parallel, problem.
"""
