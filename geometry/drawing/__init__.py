"""What a picture of a scene needs, with no mesh: its sections, and what is seen of it from outside.

May import: scene, shapes, simplex.
"""
