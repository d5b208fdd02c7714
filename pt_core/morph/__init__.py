"""The morphing model: the wave operator on a mesh that moves with the shape, in a small basis.

May import: first_order.
"""
