"""Shapes, layered scenes and their meshes. Knows no permittivity."""

from geometry.displaced.shape import Displaced
from geometry.errors import InputError, MeshError, QnmError, SolverError
from geometry.imported.mesh_region import MeshRegion
from geometry.imported.step import Step
from geometry.shapes.primitives import (
    Box,
    Cone,
    Cylinder,
    Dumbbell,
    Ellipsoid,
    Prism,
    Revolved,
    Shape,
    Sphere,
    Spheroid,
    Torus,
)

__all__ = [
    "Box",
    "Cone",
    "Cylinder",
    "Displaced",
    "Dumbbell",
    "Ellipsoid",
    "InputError",
    "MeshError",
    "MeshRegion",
    "Prism",
    "QnmError",
    "Revolved",
    "Shape",
    "SolverError",
    "Sphere",
    "Spheroid",
    "Step",
    "Torus",
]
