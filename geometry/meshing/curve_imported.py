"""Finish the curved cells around bodies from users' files."""

from dataclasses import replace

import numpy as np

from geometry.arrays import IntArray, RealArray
from geometry.cad.smooth_cells import bend, rebuilt
from geometry.imported.mesh_region import MeshRegion
from geometry.mesh.mesh import Mesh
from geometry.scene.scene import Scene
from geometry.shapes.curved_surface import Shell, unit
from geometry.simplex.reference_cell import barycentric, lattice

_ON_SURFACE = 1e-7
"""How near to a plane or a facet a point on it lies, over the scene's size: OpenCASCADE's tolerance."""
_LEAST_SLOPE = 0.1
"""A floor for sin² of the angle between a surface and a plane. Chosen to keep a grazing slide short."""


def _surfaces(mesh: Mesh) -> IntArray:
    return mesh.facets.vertices[mesh.region_borders]


def refilled(mesh: Mesh) -> Mesh:
    """With all other nodes placed anew, after those on the surfaces have moved."""
    return replace(mesh, nodes=rebuilt(mesh.cells, mesh.nodes, _surfaces(mesh), mesh.degree))


def curved(mesh: Mesh, scene: Scene) -> Mesh:
    """Bend the cells around a user's curved facets, which Gmsh has meshed as flat ones."""
    shapes = [x for x in scene.shapes if isinstance(x, MeshRegion) and not x.surface.is_flat.all()]
    if not shapes:
        return mesh
    # Regions of one file share facets, so all bend at once.
    top = max(shape.shell.degree for shape in shapes)
    steps = lattice(2, top)[:, 1:] / top
    nodes = np.concatenate([x.shell.everywhere(steps)[0][~x.surface.is_flat] + x.center for x in shapes])
    shell = Shell(nodes, top)
    flat = Shell(lattice(2, 1) @ shell.corners, 1)
    planes = [(2, z) for z in scene.interfaces]
    planes += [(side.axis, side.position) for side in mesh.domain.flat_sides]

    def moves(cells: IntArray, local: RealArray) -> RealArray:
        points = (barycentric(local) @ mesh.vertices[mesh.cells[cells]]).reshape(-1, 3)
        feet = flat.feet(points)
        here, u, v = shell.at(feet.triangles, feet.local)
        way = here - flat.at(feet.triangles, feet.local)[0]
        normals = unit(np.cross(u, v))
        # A point on a layer or a mirror slides along the surface until it is back there.
        for axis, plane in planes:
            on = np.abs(points[:, axis] - plane) < _ON_SURFACE * scene.size
            along = np.eye(3)[axis] - normals[on, axis, None] * normals[on]
            way[on] -= along * (way[on, axis] / np.maximum(along[:, axis], _LEAST_SLOPE))[:, None]
            way[on, axis] = 0
        return way.reshape(len(cells), len(local), 3)

    facets = _surfaces(mesh)
    distances = np.abs(flat.feet(mesh.vertices[facets].mean(axis=1)).level)
    facets = facets[distances < _ON_SURFACE * scene.size]
    bulge = bend(mesh.cells, facets, moves, min(top, mesh.degree), mesh.degree)
    return replace(mesh, nodes=mesh.nodes + bulge)
