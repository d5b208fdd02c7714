"""What the user gets back: modes, their symmetry, and how to follow them from one shape to the next.

May import: materials, problem.
"""
