"""Mesh a scene inside a domain with curved cells that follow every interface."""

from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from geometry.cad.gmsh_model import Entities, Frame, gmsh_model, read_cells
from geometry.cad.smooth_cells import project_nodes, tetrahedra_on
from geometry.cad.solids import profile_face, solid
from geometry.errors import MeshError
from geometry.imported.step import Step
from geometry.mesh.mesh import Mesh
from geometry.meshing.curve_imported import curved, refilled
from geometry.meshing.sizing import SizeField, Sizing
from geometry.meshing.untangle import repaired
from geometry.scene.capsule import Domain
from geometry.scene.scene import Scene
from geometry.simplex.reference_cell import vertex_nodes

_OPTIONS: dict[str, float] = {
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MinimumCircleNodes": 4,
    "Mesh.MinimumCurveNodes": 2,
    "Mesh.LcIntegrationPrecision": 1e-2,
    "Mesh.Smoothing": 3,
    # Merging the faces of a union fails at their poles.
    "Geometry.OCCUnionUnify": 0,
    "Mesh.OptimizeThreshold": 0.45,
    # Without this, a fragment's map gives a stale tag for a volume that it did not change.
    "Geometry.OCCBooleanPreserveNumbering": 1,
}
_TOUCHING = "Look for surfaces that just touch or nearly coincide, and overlap them or part them a little."


def mesh_scene(scene: Scene, domain: Domain, sizing: Sizing, dimension: int) -> Mesh:
    """Triangles in the (r, z) half plane for dimension 2, tetrahedra for dimension 3."""
    frame = Frame(np.array(domain.center), domain.radius)
    with gmsh_model(_OPTIONS) as gmsh:
        regions = _build(gmsh, scene, domain, frame, dimension)
        field = SizeField(gmsh, regions, scene, sizing, frame, dimension)
        # The tip of a cone is poor at any size, so later attempts ask for less.
        for least in (0.12, 0.1, 0.05, 0.05, 0.03, 0.03):
            gmsh.model.mesh.clear()
            gmsh.model.mesh.setSizeCallback(field)
            gmsh.model.mesh.generate(dimension)
            mesh = _read(gmsh, regions, domain, frame, dimension, sizing.degree)
            mesh, poor = repaired(curved(mesh, scene), least)
            if not poor.any():
                _check_regions(mesh, scene)
                return mesh
            centres = mesh.nodes[poor].mean(axis=1)
            centres = (
                frame.point(centres)
                if dimension == 3
                else frame.length(np.insert(centres - (0, frame.origin[2]), 2, 0, axis=1))
            )
            # A sliver may be smaller than the size that was asked for.
            spans = np.ptp(mesh.nodes[poor], axis=1).max(axis=1) / frame.scale
            field.add(
                centres,
                np.minimum([0.7 * field(-1, 0, x, y, z, 0.0) for x, y, z in centres.tolist()], 0.6 * spans),
            )
    where = ", ".join(f"{x:.4g}" for x in mesh.nodes[poor.argmax()].mean(axis=0))
    raise MeshError(
        f"Curved cells fold over near ({where}), however small they are made. "
        "If two surfaces touch or nearly touch there, overlap them or part them a little."
    )


def _check_regions(mesh: Mesh, scene: Scene) -> None:
    """OpenCASCADE can fail silently where surfaces touch, and the modes would then look right."""
    rim = mesh.vertices[mesh.facets.vertices[mesh.outer]].reshape(-1, mesh.dimension)
    if (depths := np.abs(np.linalg.norm(mesh.domain.outward(rim), axis=1) - 1)).max() > 1e-5:
        raise MeshError(
            f"Gmsh left a crack in the mesh at ({', '.join(f'{x:.4g}' for x in rim[depths.argmax()])}). "
            + _TOUCHING
        )
    cells = np.arange(0, len(mesh.cells), len(mesh.cells) // 2000 + 1)
    points = mesh.map_all(np.full((1, mesh.dimension), 1 / (mesh.dimension + 1)), cells)[0][:, 0]
    if mesh.dimension == 2:
        points = np.insert(points, 1, 0, axis=1) + (*mesh.domain.center[:2], 0)
    expected = scene.region_at(points)
    wrong = expected != mesh.regions[cells]
    for region in np.unique(expected):
        if wrong[expected == region].mean() > 0.2:
            where = ", ".join(f"{x:.4g}" for x in points[wrong & (expected == region)][0])
            raise MeshError(
                f"Gmsh cut the bodies wrongly: the point ({where}) is in another region than it should be. "
                + _TOUCHING
            )


def _build(gmsh: Any, scene: Scene, domain: Domain, frame: Frame, dimension: int) -> dict[int, int]:
    """Cut the domain into pieces that share their faces. Returns each piece's region."""
    occ = gmsh.model.occ
    make = profile_face if dimension == 2 else solid
    groups = [make(shape, occ, frame) for shape in (domain.shape, *scene.shapes)]
    heights = frame.length(np.subtract(scene.interfaces, frame.origin[2]))
    if dimension == 2:
        planes = [(1, occ.addLine(occ.addPoint(0, z, 0), occ.addPoint(1, z, 0))) for z in heights]
    else:
        planes = [(2, occ.addRectangle(-2, -2, z, 4, 4)) for z in heights]
        # A second cut along a first would double the edges at a STEP face's poles: the domain makes both.
        whole = [False, *(isinstance(shape, Step) for shape in scene.shapes)]
        groups = [g if keep else _clip(occ, g, domain, frame) for g, keep in zip(groups, whole, strict=True)]
        if len(groups[0]) > 1 and not scene.is_axisymmetric:
            # The domain's inner walls would cut slivers from the bodies.
            groups[0] = occ.fuse(groups[0][:1], groups[0][1:])[0]
    sources = [(index, entity) for index, group in enumerate(groups, start=-1) for entity in group]
    _, children = occ.fragment([entity for _, entity in sources], planes)

    regions = {tag: index for (index, _), pieces in zip(sources, children, strict=False) for _, tag in pieces}
    for tag in list(regions) if dimension == 3 and domain.mirrors and any(whole) else ():
        if min(np.take(occ.getCenterOfMass(3, tag), domain.mirrors)) < 0:
            occ.remove([(3, tag)], recursive=True)
            del regions[tag]
    occ.synchronize()
    for tag in [tag for tag, index in regions.items() if index < 0]:
        height = occ.getCenterOfMass(dimension, tag)[dimension - 1] * frame.scale + frame.origin[2]
        regions[tag] = int(scene.slab_at(height))
    for lower in reversed(range(dimension)):
        loose = [e for e in gmsh.model.getEntities(lower) if len(gmsh.model.getAdjacencies(*e)[0]) == 0]
        gmsh.model.removeEntities([e for e in loose if e not in _embedded(gmsh)])
    return regions


def _embedded(gmsh: Any) -> Entities:
    return [inner for e in gmsh.model.getEntities() if e[0] > 1 for inner in gmsh.model.mesh.getEmbedded(*e)]


def _clip(occ: Any, volumes: Entities, domain: Domain, frame: Frame) -> Entities:
    """What lies above every mirror. One at a time: OpenCASCADE fails where two cut a pole at once."""
    reach = 2 + float(frame.length(domain.half_length))
    for axis in reversed(domain.mirrors):
        kept = []
        for volume in volumes:
            low, high = np.reshape(occ.getBoundingBox(*volume), (2, 3))[:, axis]
            if high < 1e-6:
                occ.remove([volume], recursive=True)
            elif low > -1e-6:
                kept.append(volume)
            else:
                corner = np.where(np.arange(3) == axis, 0, -reach)
                kept += occ.intersect([volume], [(3, occ.addBox(*corner, *(reach - corner)))])[0]
        volumes = kept
    return volumes


def _read(
    gmsh: Any, regions: dict[int, int], domain: Domain, frame: Frame, dimension: int, degree: int
) -> Mesh:
    """Curve Gmsh's straight mesh, and give it in the user's unit."""
    if dimension == 2:
        gmsh.model.mesh.setOrder(degree)
    parts, nodes, _ = zip(*(read_cells(gmsh, dimension, tag) for tag in regions), strict=True)
    cells, unscaled = np.vstack(parts), np.concatenate(nodes)
    if dimension == 3:
        # Gmsh takes seconds to set up tetrahedra of high degree, so it curves the surfaces alone.
        for tag in regions:
            gmsh.model.mesh.removeElements(3, tag)
        gmsh.model.mesh.setOrder(degree)
        project_nodes(gmsh)
        points = np.concatenate([read_cells(gmsh, *face)[1] for face in gmsh.model.getEntities(2)])
        corners = unscaled[:, vertex_nodes(3, 1)]
        # That renumbered the vertices, so they are known by their places.
        facets = cells.ravel()[cKDTree(corners.reshape(-1, 3)).query(points[:, vertex_nodes(2, degree)])[1]]
        cells, unscaled = tetrahedra_on(cells, corners, facets, points, degree)
    for axis in domain.planes(dimension):
        # OpenCASCADE takes what lies within its tolerance of a plane to be on it.
        unscaled[np.abs(unscaled[..., axis]) < 3e-7, axis] = 0
    origin = frame.origin if dimension == 3 else (0, frame.origin[2])
    labels = np.repeat(list(regions.values()), [len(part) for part in parts])
    points = unscaled[..., :dimension] * frame.scale + origin
    mesh = Mesh.sorted(cells, points, labels, degree, domain)
    return refilled(mesh) if dimension == 3 else mesh
