"""Build the sections of wires in Gmsh's OpenCASCADE kernel, with x along its x and z along its y."""

from typing import Any

import numpy as np

from geometry.cad.gmsh_model import Entities, Frame
from geometry.cad.solids import face
from geometry.shapes.outline import Outline
from geometry.shapes.placed import Placed
from geometry.shapes.primitives import Box, Cylinder
from geometry.shapes.shape import Shape
from geometry.shapes.wires import Wire, rounded_rectangle


def section_faces(shape: Shape, occ: Any, frame: Frame) -> Entities:
    """Faces that together fill a wire's section, or that of the box or capsule around it."""
    if not isinstance(shape, Placed):
        center = frame.point(shape.center)[::2]
        return face(occ, _outline(shape), lambda p: np.append(center + frame.length(p), 0))
    if shape.is_cut:
        faces = section_faces(shape.whole, occ, frame)
        for tool, sign in shape.tools:
            operation = occ.intersect if sign > 0 else occ.cut
            faces = [x for x in operation(faces, section_faces(tool, occ, frame))[0] if x[0] == 2]
        return faces
    faces = section_faces(shape.base.moved(shape.anchor - shape.base.center), occ, frame)
    (xx, xz), (zx, zz) = shape.matrix[::2, ::2]
    pivot = *frame.point(shape.anchor)[::2], 0
    if xx * zz < xz * zx:
        # A half turn about an axis in the plane flips the section over.
        occ.rotate(faces, *pivot, 1, 0, 0, np.pi)
    occ.rotate(faces, *pivot, 0, 0, 1, np.arctan2(zx, xx))
    return faces


def _outline(shape: Shape) -> Outline:
    if isinstance(shape, Wire):
        return shape.section
    assert isinstance(shape, Box | Cylinder)
    return rounded_rectangle(shape.half_size[0], shape.half_size[2], shape.rounding)
