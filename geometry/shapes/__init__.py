"""What a body is: its dimensions, its level function and its surface. Nothing here calls Gmsh.

May import: simplex.
"""
