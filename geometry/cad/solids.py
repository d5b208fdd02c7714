"""Build shapes in Gmsh's OpenCASCADE kernel: profiles in the plane, and solids in space."""

from collections.abc import Callable
from functools import singledispatch
from itertools import product
from typing import Any

import numpy as np

from geometry.arrays import RealArray
from geometry.cad.gmsh_model import Entities, Frame
from geometry.errors import InputError
from geometry.shapes.outline import (
    Arc,
    Line,
    Outline,
    Segment,
    Spline,
    area,
    closed_parts,
    polygon,
    signed_distance,
)
from geometry.shapes.placed import Placed
from geometry.shapes.primitives import QUARTER, Box, Cylinder, Ellipsoid, Prism
from geometry.shapes.shape import Shape

_ENDS = np.array([0.0, 1.0])


def spline_knots(curve: Any) -> tuple[RealArray, ...]:
    """The distinct knots of a SciPy BSpline, and their multiplicities."""
    return np.unique(curve.t, return_counts=True)


def spline_curve(
    occ: Any, curve: Any, start: int, end: int, place: Callable[..., RealArray] = np.array
) -> int:
    """A SciPy BSpline between two vertices."""
    if len(curve.c) == 2:
        return occ.addLine(start, end)
    poles = [occ.addPoint(*place(point)) for point in curve.c[1:-1]]
    tag = occ.addBSpline([start, *poles, end], -1, curve.k, [], *spline_knots(curve))
    occ.remove([(0, pole) for pole in poles])
    return tag


def face(occ: Any, outline: Outline, place: Callable[[RealArray], RealArray]) -> Entities:
    """The flat faces inside an outline, whose gaps are closed by lines. `place` puts its points in space."""
    return face_of_loops(occ, closed_parts(outline), place)


def face_of_loops(occ: Any, loops: list[Outline], place: Callable[[RealArray], RealArray]) -> Entities:
    """The flat faces inside closed outlines, of which those that run clockwise are holes."""
    wires, areas = [], [area(loop) for loop in loops]
    for loop, size in zip(loops, areas, strict=True):
        vertices = [occ.addPoint(*place(segment.at(_ENDS)[0])) for segment in loop]
        ends = zip(loop, vertices, vertices[1:] + vertices[:1], strict=True)
        curves = [_curve(occ, x, start, end, place) for x, start, end in ends]
        # Gmsh reverses a hole itself, and would add the area of one that runs clockwise already.
        wires.append(occ.addCurveLoop(curves if size >= 0 else [-x for x in reversed(curves)]))
    faces = {i: [wire] for i, wire in enumerate(wires) if areas[i] >= 0}
    for hole in (i for i, size in enumerate(areas) if size < 0):
        point = loops[hole][0].at(np.array([0.5]))
        around = [i for i in faces if signed_distance(loops[i], point)[0] < 0]
        faces[min(around, key=areas.__getitem__)].append(wires[hole])
    return [(2, occ.addPlaneSurface(own)) for own in faces.values()]


def _curve(occ: Any, segment: Segment, start: int, end: int, place: Callable[[RealArray], RealArray]) -> int:
    if isinstance(segment, Line):
        return occ.addLine(start, end)
    if isinstance(segment, Spline):
        return spline_curve(occ, segment.curve, start, end, place)
    major = np.add(segment.centre, (segment.a, 0) if segment.a > segment.b else (0, segment.b))
    guides = [occ.addPoint(*place(np.array(point))) for point in (segment.centre, major)]
    is_circle = segment.a == segment.b
    curve = occ.addCircleArc(start, guides[0], end) if is_circle else occ.addEllipseArc(start, *guides, end)
    occ.remove([(0, tag) for tag in guides])
    return curve


def profile_face(shape: Shape, occ: Any, frame: Frame) -> Entities:
    """A body of revolution's section, with r along x and z along y."""
    z = shape.center[2] - frame.origin[2]
    return face(occ, shape.outline or (), lambda p: frame.length([p[0], p[1] + z, 0]))


def _volumes(entities: Entities) -> Entities:
    return [entity for entity in entities if entity[0] == 3]


def _upright(occ: Any, outline: Outline, frame: Frame, foot: Any, angle: float) -> Entities:
    """The face of an (r, z) outline that stands at `foot`, with r along the direction `angle`."""
    axes = np.array([[np.cos(angle), np.sin(angle), 0], [0, 0, 1]])
    return face(occ, outline, lambda p: frame.point(foot + p @ axes))


@singledispatch
def solid(shape: Shape, occ: Any, frame: Frame) -> Entities:
    """Volumes that together fill the shape."""
    if shape.outline is None:
        raise InputError(f"A {type(shape).__name__} cannot be meshed. Use one of the built-in shapes.")
    # Quarters have no seam, where Gmsh's coarse curved cells would fold.
    quarters = []
    for turn in range(4):
        section = _upright(occ, shape.outline, frame, shape.center, turn * QUARTER)
        quarters += _volumes(occ.revolve(section, *frame.point(shape.center), 0, 0, 1, QUARTER))
    return quarters


@solid.register
def _ellipsoid(shape: Ellipsoid, occ: Any, frame: Frame) -> Entities:
    if shape.outline is not None:
        return solid.dispatch(Shape)(shape, occ, frame)
    octants = []
    for turn, low in product(range(4), (-QUARTER, 0)):
        octants.append((3, occ.addSphere(0, 0, 0, 1, angle1=low, angle2=low + QUARTER, angle3=QUARTER)))
        occ.rotate(octants[-1:], 0, 0, 0, 0, 0, 1, turn * QUARTER)
    occ.dilate(octants, 0, 0, 0, *frame.length(shape.semi_axes))
    occ.translate(octants, *frame.point(shape.center))
    return octants


@solid.register
def _box(shape: Box, occ: Any, frame: Frame) -> Entities:
    if shape.outline is not None:
        return solid.dispatch(Shape)(shape, occ, frame)
    x, y, _ = shape.half_size
    return _extruded(occ, frame, shape, polygon([(-x, -y), (x, -y), (x, y), (-x, y)], shape.rounding))


@solid.register
def _prism(shape: Prism, occ: Any, frame: Frame) -> Entities:
    return _extruded(occ, frame, shape, shape.section)


@solid.register
def _placed(shape: Placed, occ: Any, frame: Frame) -> Entities:
    if shape.outline is not None:
        return solid.dispatch(Shape)(shape, occ, frame)
    if not shape.is_cut:
        volumes = solid(shape.base.moved(shape.anchor - shape.base.center), occ, frame)
        if turn := shape.rotate:
            occ.rotate(volumes, *frame.point(shape.anchor), *turn.axis, np.radians(turn.degrees))
        return volumes
    volumes = solid(shape.whole, occ, frame)
    for tool, sign in shape.tools:
        first, *others = solid(tool, occ, frame)
        # The inner walls of a tool would cut slivers from the body.
        one = occ.fuse([first], others)[0] if others else [first]
        # Each volume by itself: OpenCASCADE would otherwise join the quarters again.
        operation = occ.intersect if sign > 0 else occ.cut
        volumes = [x for volume in volumes for x in _volumes(operation([volume], one, removeTool=False)[0])]
        occ.remove([x for x in one if x not in volumes], recursive=True)
    return volumes


def _extruded(occ: Any, frame: Frame, shape: Box | Prism, section: Outline) -> Entities:
    """A core, and a rounded rim swept around it. OpenCASCADE's own fillets fail when a flat face vanishes."""
    rounding, height, center = shape.rounding, 2 * shape.half_size[2], np.array(shape.center)
    rim = Cylinder(rounding, height, rounding).outline if rounding else ()
    core: list[Line | Arc] = []
    pieces: Entities = []
    for segment in section:
        dx, dy = segment.tangent(_ENDS)[0]
        outward = np.arctan2(-dx, dy)
        start, end = segment.at(_ENDS) - rounding * np.array([np.cos(outward), np.sin(outward)])
        wall = _upright(occ, rim, frame, center + (*start, 0), outward) if rim else []
        if isinstance(segment, Line):
            core.append(Line(tuple(start), tuple(end)))
            pieces += occ.extrude(wall, *frame.length([dx, dy, 0])) if wall else []
            continue
        assert isinstance(segment, Arc)
        turn = segment.last - segment.first
        if turn < 0:
            core.append(Arc(segment.centre, 2 * rounding, 2 * rounding, segment.first, segment.last))
        pivot = frame.point(center + (*segment.centre, 0))
        pieces += occ.revolve(wall, *pivot, 0, 0, np.sign(turn), abs(turn))
    if core and (bottom := face(occ, tuple(core), lambda p: frame.point(center + (*p, -height / 2)))):
        pieces += occ.extrude(bottom, 0, 0, frame.length(height))
    first, *others = _volumes(pieces)
    return occ.fuse([first], others)[0] if others else [first]
