"""STEP and mesh files made by Gmsh, as a user would make them, and the volumes of a scene's mesh."""

import numpy as np

from geometry.cad.gmsh_model import gmsh_model
from geometry.simplex.reference_cell import determinant, quadrature
from qnm_fem import AIR, Body, Material, Request, Resonator
from qnm_fem.refinement.levels import Plan
from qnm_fem.solvers.window_search import FrequencyRegion


def ball(occ):
    return {"ball": [occ.addSphere(0, 0, 0, 200)]}


def write(path, build, size=None, **options):
    """`build(occ)` makes the volumes, and returns their tags by name. With a `size` they are meshed."""
    options = {"MeshSizeMin": size or 0, "MeshSizeMax": size or 1e22, **options}
    with gmsh_model({f"Mesh.{key}": value for key, value in options.items()}) as gmsh:
        names = build(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        if size:
            for name, tags in names.items():
                gmsh.model.addPhysicalGroup(3, tags, name=name)
            gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
    return path


def meshed(shapes, background=AIR, **keys):
    """The mesh on which a solve would start, and the whole volume that it gives each body."""
    shapes = shapes if isinstance(shapes, list) else [shapes]
    bodies = {str(i): Body(x, Material(4.0 + i)) for i, x in enumerate(shapes)}
    request = Request(window=(0.7, 0.8), **keys)
    plan = Plan(Resonator(bodies, background=background), request, FrequencyRegion(0.7, 0.8, 0.25))
    mesh = plan.base_mesh(plan.levels[0])
    points, weights = quadrature(mesh.dimension, 14)
    x, jacobians = mesh.map_all(points)
    copies = 2 * np.pi * x[..., 0] if mesh.dimension == 2 else 2 ** len(mesh.domain.mirrors)
    volumes = (np.abs(determinant(jacobians)) * copies) @ weights
    return mesh, np.bincount(mesh.regions, volumes, len(shapes))[: len(shapes)]
