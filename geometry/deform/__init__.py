"""From one scene to another: the normal shift of the surfaces, and the motion of the mesh.

May import: displaced, mesh, scene, shapes, simplex.
"""
