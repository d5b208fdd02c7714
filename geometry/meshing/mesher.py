"""Mesh a scene inside a domain with curved cells that follow every interface."""

import logging
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from geometry.arrays import IntArray, RealArray
from geometry.cad.gmsh_model import gmsh_model, read_all_cells
from geometry.cad.signals import interruptible
from geometry.cad.smooth_cells import tetrahedra_on
from geometry.cad.spline_faces import curved_faces
from geometry.errors import MeshError
from geometry.imported.step import Step
from geometry.mesh.mesh import Mesh
from geometry.meshing.curve_imported import curved, refilled
from geometry.meshing.periodic import tie_walls, with_like_walls
from geometry.meshing.pieces import build_pieces, frame_of, is_crowded, padded
from geometry.meshing.sizing import SizeField, Sizing
from geometry.meshing.untangle import repaired
from geometry.scene.domain import Domain
from geometry.scene.scene import Scene
from geometry.scene.unit_cell import UnitCell
from geometry.shapes.placed import sources
from geometry.simplex.reference_cell import vertex_nodes

log = logging.getLogger("qnm_fem")
_OPTIONS: dict[str, float] = {
    # The size field alone sets the sizes, and curved cells need few nodes on a curve.
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MinimumCircleNodes": 4,
    "Mesh.MinimumCurveNodes": 2,
    # A choice: Gmsh's own 1e-9 would call the size field, which is Python, far more often.
    "Mesh.LcIntegrationPrecision": 1e-2,
    # Choices above Gmsh's own 1 and 0.3, since well-shaped straight cells fold less when they are curved.
    "Mesh.Smoothing": 3,
    "Mesh.OptimizeThreshold": 0.45,
    # Merging the faces of a union fails at their poles.
    "Geometry.OCCUnionUnify": 0,
    # Without this, a fragment's map gives a stale tag for a volume that it did not change.
    "Geometry.OCCBooleanPreserveNumbering": 1,
}
_CROWDED_OPTIONS: dict[str, float] = {
    # Or Gmsh searches the whole model for each face that a cut replaces.
    "Geometry.OCCFastUnbind": 2,
}
_RIM_ONLY, _FRONTAL = 3, 6
"""Gmsh's numbers for two ways to mesh a face: from the points of its rim alone, and its default."""
_NARROW, _EVEN_RIM = 1.05, 3.0
"""A narrow face's width, and the longest step on its rim, over the longest and shortest step. Choices."""
_LEAST_QUALITIES = (0.12, 0.1, 0.05, 0.05, 0.03, 0.03)
"""What each attempt asks of `Mesh.quality`. Chosen to fall, since the tip of a cone is poor at any size."""
_MANY_CELLS = 3000
"""A CAD part that takes more has sliver faces, whose cells no attempt improves. A choice."""
_SHRINK_SIZE, _SHRINK_SPAN = 0.7, 0.6
"""The next size at a poor cell, over the last size and over its own span. Chosen mild, to add few cells."""
_ON_SIDE = 3e-7
"""OpenCASCADE takes what lies within its tolerance, 1e-7, of a plane to be on it. This is thrice that."""
_CRACK_DEPTH = 1e-5
"""An outer vertex this far off the domain's surface, over its radius, is in a crack: 100 such tolerances."""
_CELLS_CHECKED = 2000
"""About how many cells have their region checked. A choice: a wrong cut spoils whole pieces."""
_MOST_MISPLACED = 0.2
"""The share of those in a region that may fail. A choice: a thin cell's centre may miss the true shape."""
_TOUCHING = "Look for surfaces that just touch or nearly coincide, and overlap them or part them a little."


@interruptible
def mesh_scene(scene: Scene, domain: Domain, sizing: Sizing) -> Mesh:
    """Triangles or tetrahedra, in the coordinates that the domain is meshed in."""
    has_step = any(isinstance(x, Step) for shape in scene.shapes for x in sources(shape))
    with gmsh_model(_OPTIONS | (_CROWDED_OPTIONS if is_crowded(scene) else {})) as gmsh:
        log.info("Meshing: cutting the region by its bodies (%d)", len(scene.shapes))
        regions = build_pieces(gmsh, scene, domain)
        if isinstance(domain, UnitCell):
            tie_walls(gmsh, domain, frame_of(domain))
        log.info("Meshing: choosing the sizes of the cells")
        field = SizeField(gmsh, regions, scene, sizing, domain)
        for least in _LEAST_QUALITIES:
            log.info("Meshing: filling %d pieces with cells", len(regions))
            gmsh.model.mesh.clear()
            gmsh.model.mesh.setSizeCallback(field)
            if is_crowded(scene):
                gmsh.model.mesh.generate(1)
                _spare_narrow_faces(gmsh)
            gmsh.model.mesh.generate(domain.coordinates.dimension)
            mesh = _read(gmsh, regions, domain, sizing.degree)
            log.info("Meshing: curving %d cells", len(mesh.cells))
            is_detailed = has_step and len(mesh.cells) > _MANY_CELLS
            asked = _LEAST_QUALITIES[-1] if is_detailed else least
            mesh, poor = repaired(curved(mesh, scene), asked, polish=not (is_detailed or is_crowded(scene)))
            if not poor.any():
                _check_cracks(mesh)
                _check_regions(mesh, scene)
                return mesh
            log.info("Meshing: again, since %d curved cells are poor", poor.sum())
            _shrink_cells(field, mesh.nodes[poor], domain)
    where = _written(mesh.nodes[poor.argmax()].mean(axis=0))
    raise MeshError(
        f"Curved cells fold over near {where}, however small they are made. "
        "If two surfaces touch or nearly touch there, overlap them or part them a little."
    )


def _spare_narrow_faces(gmsh: Any) -> None:
    """Gmsh puts points even into a face that is one cell wide, which doubles the cells of a stack."""
    model, lengths, counts = gmsh.model, {}, {}
    for _, tag in model.getEntities(1):
        lengths[tag] = model.occ.getMass(1, tag)
        counts[tag] = sum(map(len, model.mesh.getElements(1, tag)[1]))
    for _, tag in model.getEntities(2):
        curves = [x for x in model.getAdjacencies(2, tag)[1] if counts[x]]
        steps, rim = [lengths[x] / counts[x] for x in curves], sum(lengths[x] for x in curves)
        is_even = bool(steps) and max(steps) < _EVEN_RIM * min(steps)
        is_narrow = is_even and 2 * model.occ.getMass(2, tag) / rim < _NARROW * max(steps)
        is_spared = is_narrow and model.getType(2, tag) in ("Plane", "Cylinder")
        model.mesh.setAlgorithm(2, tag, _RIM_ONLY if is_spared else _FRONTAL)


def _written(point: RealArray) -> str:
    return "(" + ", ".join(f"{x:.4g}" for x in point) + ")"


def _shrink_cells(field: SizeField, nodes: RealArray, domain: Domain) -> None:
    """Ask for smaller cells at the cells that have these nodes."""
    frame = frame_of(domain)
    centres = frame.length(padded(nodes.mean(axis=1) - domain.coordinates.origin))
    asked = np.array([field(-1, 0, x, y, z, 0.0) for x, y, z in centres.tolist()])
    # A sliver may be smaller than the size that was asked for.
    spans = np.ptp(nodes, axis=1).max(axis=1) / frame.scale
    field.add(centres, np.minimum(_SHRINK_SIZE * asked, _SHRINK_SPAN * spans))


def _check_cracks(mesh: Mesh) -> None:
    rim = mesh.vertices[mesh.facets.vertices[mesh.outer]].reshape(-1, mesh.dimension)
    depths = np.abs(np.linalg.norm(mesh.domain.outward(rim), axis=1) - 1)
    if depths.max(initial=0) > _CRACK_DEPTH:
        raise MeshError(f"Gmsh left a crack in the mesh at {_written(rim[depths.argmax()])}. {_TOUCHING}")


def _check_regions(mesh: Mesh, scene: Scene) -> None:
    """OpenCASCADE can fail silently where surfaces touch, and the modes would then look right."""
    cells = np.arange(0, len(mesh.cells), len(mesh.cells) // _CELLS_CHECKED + 1)
    middle = np.full((1, mesh.dimension), 1 / (mesh.dimension + 1))
    centres, _ = mesh.map_all(middle, cells)
    points = mesh.domain.coordinates.to_space(centres[:, 0])
    expected = scene.region_at(points)
    wrong = expected != mesh.regions[cells]
    for region in np.unique(expected):
        if wrong[expected == region].mean() > _MOST_MISPLACED:
            where = _written(points[wrong & (expected == region)][0])
            raise MeshError(
                f"Gmsh cut the bodies wrongly: the point {where} is in another region than it should be. "
                + _TOUCHING
            )


def _read(gmsh: Any, regions: dict[int, int], domain: Domain, degree: int) -> Mesh:
    """Curve Gmsh's straight mesh, and give it in the user's unit."""
    dimension = domain.coordinates.dimension
    has_tetrahedra = dimension == 3
    if not has_tetrahedra:
        gmsh.model.mesh.setOrder(degree)
    parts, nodes, _ = zip(*read_all_cells(gmsh, dimension, list(regions)), strict=True)
    cells, unscaled = np.vstack(parts), np.concatenate(nodes)
    if has_tetrahedra:
        cells, unscaled = _curve_surfaces(gmsh, list(regions), cells, unscaled, degree)
    for side in domain.flat_sides:
        position = (side.position - domain.coordinates.origin[side.axis]) / frame_of(domain).scale
        unscaled[np.abs(unscaled[..., side.axis] - position) < _ON_SIDE, side.axis] = position
    labels = np.repeat(list(regions.values()), [len(part) for part in parts])
    points = unscaled[..., :dimension] * frame_of(domain).scale + domain.coordinates.origin
    mesh = with_like_walls(Mesh.sorted(cells, points, labels, degree, domain))
    return refilled(mesh) if has_tetrahedra else mesh


def _curve_surfaces(
    gmsh: Any, volumes: list[int], cells: IntArray, nodes: RealArray, degree: int
) -> tuple[IntArray, RealArray]:
    """Gmsh takes seconds to set up tetrahedra of high degree, so it curves the surfaces alone."""
    for tag in volumes:
        gmsh.model.mesh.removeElements(3, tag)
    facet_nodes = curved_faces(gmsh, [tag for _, tag in gmsh.model.getEntities(2)], degree)
    corners = nodes[:, vertex_nodes(3, 1)]
    # That renumbered the vertices, so they are known by their places.
    _, nearest = cKDTree(corners.reshape(-1, 3)).query(facet_nodes[:, vertex_nodes(2, degree)])
    return tetrahedra_on(cells, corners, cells.ravel()[nearest], facet_nodes, degree)
