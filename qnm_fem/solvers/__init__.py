"""Linear algebra on T(ω): factorisations, eigensolvers and reduced bases. It knows no resonator.

May import: bloch, fem, materials, parallel.
"""
