"""Netgen's meshes, as a `Tuning` asks for them."""

from typing import Any

import ngsolve as ng
from netgen.meshing import MeshingParameters

from studies.benchmarks.peer.problem import Tuning


def named(shape: Any, name: str, size: float) -> Any:
    pieces = shape.solids if len(shape.solids) else shape.faces
    pieces.name, pieces.maxh = name, size
    return shape


def mesh_of(geometry: Any, tuning: Tuning) -> Any:
    parameters = MeshingParameters(maxh=tuning.outside, grading=0.7, curvaturesafety=1.0, segmentsperedge=0.5)
    mesh = ng.Mesh(geometry.GenerateMesh(parameters))
    if tuning.corner_layers:
        mesh.RefineHP(tuning.corner_layers, 0.2)
    mesh.Curve(tuning.order + 1)
    return mesh
