"""Build a domain in Gmsh, cut by the shapes and layers of a scene into pieces that share their faces.

Gmsh's coordinates are those of the mesh, taken from the domain's centre and in units of its radius.
"""

from functools import singledispatch
from typing import Any

import numpy as np

from geometry.arrays import RealArray
from geometry.cad.gmsh_model import Entities, Frame
from geometry.cad.sections import section_faces
from geometry.cad.solids import profile_face, solid
from geometry.imported.step import Step
from geometry.meshing.periodic import cell_entities, images_in
from geometry.scene.coordinates import Coordinates, Meridian, Plane, WholeSpace
from geometry.scene.domain import Domain
from geometry.scene.endless import axis_and_sign
from geometry.scene.scene import Scene
from geometry.scene.unit_cell import UnitCell
from geometry.shapes.shape import Shape

_BACKGROUND = -1
"""Stands for the region of a piece that lies in no shape, until its slab is known."""
_OVERSIZE = 2
"""How far a cutting plane or box reaches from the core. Anything above the domain's radius, 1, would do."""
_BOX_SLACK = 1e-6
"""Ten times OpenCASCADE's tolerance, by which it widens bounding boxes."""
_FEW_BODIES = 8
"""Gmsh goes through all its entities at each cut, so more bodies than this are cut at once. A choice."""
_END_SLACK = 1e-5
"""How far a face may lie from a body's end and be that end. Chosen above the precision of any shape."""


def frame_of(domain: Domain) -> Frame:
    return Frame(np.array(domain.center), domain.radius)


def is_crowded(scene: Scene) -> bool:
    return len(scene.shapes) > _FEW_BODIES


def padded(points: RealArray) -> RealArray:
    """Points (n, dimension) with the three coordinates that Gmsh always has."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def build_pieces(gmsh: Any, scene: Scene, domain: Domain) -> dict[int, int]:
    """Returns the region of each piece, by its tag."""
    occ, frame, dimension = gmsh.model.occ, frame_of(domain), domain.coordinates.dimension
    if isinstance(domain, UnitCell):
        regions = _cut_cell(occ, scene, domain)
    else:
        regions = _cut(domain.coordinates, occ, scene, domain)
    occ.synchronize()
    # OpenCASCADE would take far longer to forget what lies behind a mirror.
    gmsh.model.removeEntities([e for e in gmsh.model.getEntities(dimension) if e[1] not in regions])
    for tag, region in regions.items():
        if region == _BACKGROUND:
            height = occ.getCenterOfMass(dimension, tag)[dimension - 1]
            regions[tag] = int(scene.slab_at(height * frame.scale + frame.origin[2]))
    for lower in reversed(range(dimension)):
        loose = [e for e in gmsh.model.getEntities(lower) if len(gmsh.model.getAdjacencies(*e)[0]) == 0]
        embedded = set(_embedded(gmsh))
        gmsh.model.removeEntities([e for e in loose if e not in embedded])
    return regions


@singledispatch
def _cut(coordinates: Coordinates, occ: Any, scene: Scene, domain: Domain) -> dict[int, int]:
    """Make the entities that stand for the domain, the shapes and the layers, and return `_fragments`."""
    raise NotImplementedError(f"No rule builds shapes in the coordinates {type(coordinates).__name__}.")


@_cut.register
def _cut_meridian(coordinates: Meridian, occ: Any, scene: Scene, domain: Domain) -> dict[int, int]:
    frame = frame_of(domain)
    groups = [profile_face(shape, occ, frame) for shape in (domain.shape, *scene.shapes)]
    for index, end in scene.endless:
        groups[index + 1] += _continued(occ, groups[index + 1], scene.shapes[index], end, domain)
    heights, rim = layer_heights(scene, frame), 1 + frame.length(domain.half_core[0])
    lines = [(1, occ.addLine(occ.addPoint(0, z, 0), occ.addPoint(rim, z, 0))) for z in heights]
    return _fragments(occ, groups, lines)


@_cut.register
def _cut_plane(coordinates: Plane, occ: Any, scene: Scene, domain: Domain) -> dict[int, int]:
    frame = frame_of(domain)
    groups = [section_faces(shape, occ, frame) for shape in (domain.shape, *scene.shapes)]
    x, _, z = _OVERSIZE + frame.length(domain.half_core)
    heights = layer_heights(scene, frame)
    if 2 in domain.mirrors:
        heights = np.append(heights[heights > _BOX_SLACK], 0)
    ends = [((-x, h), (x, h)) for h in heights] + [((0, -z), (0, z))] * (0 in domain.mirrors)
    lines = [(1, occ.addLine(occ.addPoint(*a, 0), occ.addPoint(*b, 0))) for a, b in ends]
    axes = [axis // 2 for axis in domain.mirrors]
    regions = _fragments(occ, groups, lines)
    return {tag: own for tag, own in regions.items() if all(occ.getCenterOfMass(2, tag)[i] > 0 for i in axes)}


@_cut.register
def _cut_space(coordinates: WholeSpace, occ: Any, scene: Scene, domain: Domain) -> dict[int, int]:
    frame = frame_of(domain)
    shapes = (domain.shape, *scene.shapes)
    is_meshed = [True, *(frame.point(scene.whole_boxes[:, 1])[:, domain.mirrors] > 0).all(axis=1)]
    groups = [solid(x, occ, frame) if meshed else [] for x, meshed in zip(shapes, is_meshed, strict=True)]
    for index, end in scene.endless:
        groups[index + 1] += _continued(occ, groups[index + 1], scene.shapes[index], end, domain)
    x, y, _ = _OVERSIZE + frame.length(domain.half_core)
    heights = [z for z in layer_heights(scene, frame) if z > 0 or 2 not in domain.mirrors]
    planes = [(2, occ.addRectangle(-x, -y, z, 2 * x, 2 * y)) for z in heights]
    # A second cut along a first would double the edges at a STEP face's poles: the domain makes both.
    whole = [isinstance(shape, Step) for shape in shapes]
    for index, group in enumerate(groups):
        if whole[index]:
            continue
        if index and is_crowded(scene):
            groups[index] = _roughly_clipped(occ, group, domain)
        else:
            groups[index] = _clip(occ, group, domain)
    if len(groups[0]) > 1 and not scene.is_axisymmetric:
        # The domain's inner walls would cut slivers from the bodies.
        groups[0] = occ.fuse(groups[0][:1], groups[0][1:])[0]
    regions = _fragments(occ, groups, planes)
    if domain.mirrors and (any(whole) or is_crowded(scene)):
        behind = [tag for tag in regions if min(np.take(occ.getCenterOfMass(3, tag), domain.mirrors)) < 0]
        for tag in behind:
            del regions[tag]
    return regions


def _cut_cell(occ: Any, scene: Scene, cell: UnitCell) -> dict[int, int]:
    """The pieces of a unit cell, cut by each copy of a shape that reaches into it."""
    frame, is_planar = frame_of(cell), cell.coordinates.dimension == 2
    images = [(_BACKGROUND, cell_entities(occ, cell, frame))]
    for index, shape in images_in(scene, cell):
        if (frame.point(shape.bounds[1])[list(cell.mirrors)] > 0).all():
            images.append((index, (section_faces if is_planar else solid)(shape, occ, frame)))
    x, y, _ = _OVERSIZE + frame.length(cell.half_core)
    heights = [z for z in layer_heights(scene, frame) if z > _BOX_SLACK or 2 not in cell.mirrors]
    if is_planar:
        layers = [(1, occ.addLine(occ.addPoint(-x, z, 0), occ.addPoint(x, z, 0))) for z in heights]
    else:
        layers = [(2, occ.addRectangle(-x, -y, z, 2 * x, 2 * y)) for z in heights]
        images = [(index, _clip(occ, volumes, cell)) for index, volumes in images]
    owners = [index for index, entities in images for _ in entities]
    entities = [entity for _, own in images for entity in own]
    children = occ.fragment(entities, layers)[1] if len(entities + layers) > 1 else [entities]
    inside = {tag for pieces in children[: len(images[0][1])] for _, tag in pieces}
    return {
        tag: own for own, pieces in zip(owners, children, strict=False) for _, tag in pieces if tag in inside
    }


def _continued(occ: Any, body: Entities, shape: Shape, end: str, domain: Domain) -> Entities:
    """The pieces that carry a body on from its flat end to the domain's surface."""
    frame, dimension = frame_of(domain), domain.coordinates.dimension
    axis, sign = axis_and_sign(end)
    start = frame.point(shape.bounds[int(sign > 0)])[axis]
    length = sign * (1 + frame.length(domain.half_core[axis])) - start
    axis = min(axis, dimension - 1)
    faces = [
        face
        for face in _boundary(occ, body)
        if np.abs(np.reshape(occ.getBoundingBox(*face), (2, 3))[:, axis] - start).max() < _END_SLACK
    ]
    swept = occ.extrude(occ.copy(faces), *(length * np.eye(3)[axis])) if faces else []
    return [entity for entity in swept if entity[0] == dimension]


def _boundary(occ: Any, entities: Entities) -> Entities:
    loops = {2: occ.getCurveLoops, 3: occ.getSurfaceLoops}
    return [(d - 1, abs(int(part))) for d, tag in entities for loop in loops[d](tag)[1] for part in loop]


def layer_heights(scene: Scene, frame: Frame) -> RealArray:
    return frame.length(np.subtract(scene.interfaces, frame.origin[2]))


def _fragments(occ: Any, groups: list[Entities], layers: Entities) -> dict[int, int]:
    """Cut all by all, and give each piece's shape. The first group is the domain, and a later one wins."""
    owners = [index for index, group in enumerate(groups, start=_BACKGROUND) for _ in group]
    _, children = occ.fragment([entity for group in groups for entity in group], layers)
    return {tag: owner for owner, pieces in zip(owners, children, strict=False) for _, tag in pieces}


def _embedded(gmsh: Any) -> Entities:
    return [inner for e in gmsh.model.getEntities() if e[0] > 1 for inner in gmsh.model.mesh.getEmbedded(*e)]


def _roughly_clipped(occ: Any, volumes: Entities, domain: Domain) -> Entities:
    """The volumes that reach above every mirror. Where just one crosses a volume, the domain cuts it."""
    kept = []
    for volume in volumes:
        low, high = np.reshape(occ.getBoundingBox(*volume), (2, 3))[:, domain.mirrors]
        if (high < _BOX_SLACK).any():
            continue
        if (low < -_BOX_SLACK).sum() > 1:
            kept += _clip(occ, [volume], domain)
        else:
            kept.append(volume)
    return kept


def _clip(occ: Any, volumes: Entities, domain: Domain) -> Entities:
    """What lies above every mirror. One at a time: OpenCASCADE fails where two cut a pole at once."""
    reach = _OVERSIZE + float(frame_of(domain).length(domain.half_core.max()))
    for axis in reversed(domain.mirrors):
        kept = []
        for volume in volumes:
            low, high = np.reshape(occ.getBoundingBox(*volume), (2, 3))[:, axis]
            if high < _BOX_SLACK:
                occ.remove([volume], recursive=True)
            elif low > -_BOX_SLACK:
                kept.append(volume)
            else:
                corner = np.where(np.arange(3) == axis, 0, -reach)
                above = occ.addBox(*corner, *(reach - corner))
                kept += occ.intersect([volume], [(3, above)])[0]
        volumes = kept
    return volumes
