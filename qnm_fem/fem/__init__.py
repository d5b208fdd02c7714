"""The discretisation: elements, weak forms, the PML and the wave operator T(ω).

May import: bloch, materials, modes, parallel, problem.
"""
