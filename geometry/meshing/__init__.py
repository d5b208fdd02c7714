"""From a scene and its mesh sizes to a curved mesh.

May import: cad, imported, mesh, scene, shapes, simplex.
"""
