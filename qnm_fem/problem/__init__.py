"""What the user asks for: the resonator, its parameters and the request, checked before any work.

May import: materials.
"""
