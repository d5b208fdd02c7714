"""Build a domain in Gmsh, cut by the shapes and layers of a scene into pieces that share their faces.

Gmsh's coordinates are those of the mesh, taken from the domain's centre and in units of its radius.
"""

from functools import singledispatch
from typing import Any

import numpy as np

from geometry.arrays import RealArray
from geometry.cad.gmsh_model import Entities, Frame
from geometry.cad.solids import profile_face, solid
from geometry.imported.step import Step
from geometry.scene.coordinates import Coordinates, Meridian, WholeSpace
from geometry.scene.domain import Domain
from geometry.scene.scene import Scene

_BACKGROUND = -1
"""Stands for the region of a piece that lies in no shape, until its slab is known."""
_OVERSIZE = 2
"""Half the width of a cutting plane or box. Anything above the domain's radius, 1, would do."""
_BOX_SLACK = 1e-6
"""Ten times OpenCASCADE's tolerance, by which it widens bounding boxes."""


def frame_of(domain: Domain) -> Frame:
    return Frame(np.array(domain.center), domain.radius)


def padded(points: RealArray) -> RealArray:
    """Points (n, dimension) with the three coordinates that Gmsh always has."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def build_pieces(gmsh: Any, scene: Scene, domain: Domain) -> dict[int, int]:
    """Returns the region of each piece, by its tag."""
    occ, frame, dimension = gmsh.model.occ, frame_of(domain), domain.coordinates.dimension
    regions = _cut(domain.coordinates, occ, scene, domain)
    occ.synchronize()
    for tag, region in regions.items():
        if region == _BACKGROUND:
            height = occ.getCenterOfMass(dimension, tag)[dimension - 1]
            regions[tag] = int(scene.slab_at(height * frame.scale + frame.origin[2]))
    for lower in reversed(range(dimension)):
        loose = [e for e in gmsh.model.getEntities(lower) if len(gmsh.model.getAdjacencies(*e)[0]) == 0]
        gmsh.model.removeEntities([e for e in loose if e not in _embedded(gmsh)])
    return regions


@singledispatch
def _cut(coordinates: Coordinates, occ: Any, scene: Scene, domain: Domain) -> dict[int, int]:
    """Make the entities that stand for the domain, the shapes and the layers, and return `_fragments`."""
    raise NotImplementedError(f"No rule builds shapes in the coordinates {type(coordinates).__name__}.")


@_cut.register
def _cut_meridian(coordinates: Meridian, occ: Any, scene: Scene, domain: Domain) -> dict[int, int]:
    frame = frame_of(domain)
    groups = [profile_face(shape, occ, frame) for shape in (domain.shape, *scene.shapes)]
    heights = layer_heights(scene, frame)
    lines = [(1, occ.addLine(occ.addPoint(0, z, 0), occ.addPoint(1, z, 0))) for z in heights]
    return _fragments(occ, groups, lines)


@_cut.register
def _cut_space(coordinates: WholeSpace, occ: Any, scene: Scene, domain: Domain) -> dict[int, int]:
    frame = frame_of(domain)
    shapes = (domain.shape, *scene.shapes)
    groups = [solid(shape, occ, frame) for shape in shapes]
    low, width = -_OVERSIZE, 2 * _OVERSIZE
    planes = [(2, occ.addRectangle(low, low, z, width, width)) for z in layer_heights(scene, frame)]
    # A second cut along a first would double the edges at a STEP face's poles: the domain makes both.
    whole = [isinstance(shape, Step) for shape in shapes]
    groups = [group if keep else _clip(occ, group, domain) for group, keep in zip(groups, whole, strict=True)]
    if len(groups[0]) > 1 and not scene.is_axisymmetric:
        # The domain's inner walls would cut slivers from the bodies.
        groups[0] = occ.fuse(groups[0][:1], groups[0][1:])[0]
    regions = _fragments(occ, groups, planes)
    if domain.mirrors and any(whole):
        for tag in list(regions):
            if min(np.take(occ.getCenterOfMass(3, tag), domain.mirrors)) < 0:
                occ.remove([(3, tag)], recursive=True)
                del regions[tag]
    return regions


def layer_heights(scene: Scene, frame: Frame) -> RealArray:
    return frame.length(np.subtract(scene.interfaces, frame.origin[2]))


def _fragments(occ: Any, groups: list[Entities], layers: Entities) -> dict[int, int]:
    """Cut all by all, and give each piece's shape. The first group is the domain, and a later one wins."""
    owners = [index for index, group in enumerate(groups, start=_BACKGROUND) for _ in group]
    _, children = occ.fragment([entity for group in groups for entity in group], layers)
    return {tag: owner for owner, pieces in zip(owners, children, strict=False) for _, tag in pieces}


def _embedded(gmsh: Any) -> Entities:
    return [inner for e in gmsh.model.getEntities() if e[0] > 1 for inner in gmsh.model.mesh.getEmbedded(*e)]


def _clip(occ: Any, volumes: Entities, domain: Domain) -> Entities:
    """What lies above every mirror. One at a time: OpenCASCADE fails where two cut a pole at once."""
    reach = _OVERSIZE + float(frame_of(domain).length(domain.half_length))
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
