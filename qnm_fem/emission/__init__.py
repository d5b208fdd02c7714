"""Where the power of a mode, a scatterer or an emitter goes: up, down, along the layers, or into heat.

May import: driven, fem, fields, materials, modes, parallel, problem.
"""
