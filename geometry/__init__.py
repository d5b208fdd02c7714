"""Shapes, layered scenes and their meshes. Knows no permittivity."""

from geometry.displaced.shape import Displaced
from geometry.errors import InputError, MeshError, QnmError, SolverError
from geometry.imported.gds import Gds
from geometry.imported.mesh_region import MeshRegion
from geometry.imported.step import Brep, Step
from geometry.imported.stl import Stl
from geometry.scene.lattice import Lattice
from geometry.shapes.patterns import CircularArray, Concentric, Grid, Hexagonal, Row, Shift
from geometry.shapes.placed import Placed
from geometry.shapes.placement import Clip, Rotation
from geometry.shapes.primitives import (
    Box,
    Capsule,
    Cone,
    Cylinder,
    Dumbbell,
    Ellipsoid,
    Prism,
    Revolved,
    Ring,
    Sphere,
    Spheroid,
    Torus,
)
from geometry.shapes.shape import Shape
from geometry.shapes.wires import Circle, Ellipse, Polygon, Rectangle

__all__ = [
    "Lattice",
    "Box",
    "Brep",
    "Capsule",
    "CircularArray",
    "Clip",
    "Concentric",
    "Gds",
    "Grid",
    "Hexagonal",
    "Placed",
    "Ring",
    "Rotation",
    "Row",
    "Shift",
    "Circle",
    "Ellipse",
    "Polygon",
    "Rectangle",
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
    "Stl",
    "Torus",
]
