"""Lattices in NGSolve: the contest's grating, and the reference for the spectrum of a metasurface."""

from collections.abc import Sequence
from typing import Any

import ngsolve as ng
import numpy as np
from netgen import occ
from netgen.meshing import IdentificationType
from scipy import sparse
from scipy.sparse import linalg

from studies.benchmarks.peer.ngsolve_mesh import mesh_of, named
from studies.benchmarks.peer.problem import Disks, Problem, Tuning

_STEPS, _SETTLED = 20, 1e-5
"""Of inverse iteration. The eigenvalue's error is about the square of the field's last change."""


def _half_cell(problem: Problem, tuning: Tuning) -> Any:
    """Above the mirror plane of a strip, with its two walls identified."""
    (strip,), half = problem.solids, problem.period / 2

    def slab(half_width: float, low: float, high: float) -> Any:
        return occ.MoveTo(-half_width, low).Rectangle(2 * half_width, high - low).Face()

    start = strip.high + tuning.padding
    metal, pml = slab(1, 0, strip.high), slab(half, start, start + tuning.thickness)
    for vertex in metal.vertices:
        vertex.hpref = float(vertex.p.y > 0)
    air = slab(half, 0, start) - metal
    cell = occ.Glue(
        [
            named(metal, "metal", tuning.inside),
            named(air, "air", tuning.outside),
            named(pml, "pml", tuning.outside),
        ]
    )
    left, right = (
        sorted((edge for edge in cell.edges if abs(edge.center.x - x) < 1e-9), key=lambda edge: edge.center.y)
        for x in (-half, half)
    )
    for number, (one, other) in enumerate(zip(left, right, strict=True)):
        one.Identify(other, f"wall{number}", IdentificationType.PERIODIC)
    return mesh_of(occ.OCCGeometry(cell, dim=2), tuning)


def grating(problem: Problem, tuning: Tuning) -> list[complex]:
    """The class "Hy z-" of metal strips in air. H_y is the one unknown, with natural conditions."""
    mesh, metal, alpha = _half_cell(problem, tuning), problem.solids[0].medium, complex(tuning.stretch)
    nodes = ng.H1(mesh, order=tuning.order, complex=True)
    space = ng.Periodic(nodes, phase=[np.exp(2j * np.pi * problem.bloch)] * 2)
    (u, v), free = space.TnT(), np.array(list(space.FreeDofs()))

    def matrix(form: Any) -> Any:
        assembled = ng.BilinearForm(form, check_unused=False).Assemble().mat  # It owns the arrays below.
        values, columns, starts = assembled.CSR()
        return sparse.csr_matrix((values, columns, starts), shape=(space.ndof,) * 2)[free][:, free]

    du, dv = ng.grad(u), ng.grad(v)
    outside = matrix(du * dv * ng.dx("air") + (alpha * du[0] * dv[0] + du[1] * dv[1] / alpha) * ng.dx("pml"))
    inside = matrix(du * dv * ng.dx("metal"))
    mass = problem.wavenumber**2 * matrix(u * v * ng.dx("air|metal") + alpha * u * v * ng.dx("pml"))

    def weights(energy: complex) -> Any:
        return np.array([1, 1 / metal.permittivity(energy), -(energy**2)])

    def slopes(energy: complex) -> Any:
        return (weights(energy * 1.0001) - weights(energy * 0.9999)) / (2e-4 * energy)

    terms, energy = (outside, inside, mass), problem.guess
    shifted: Any = sum(weight * term for weight, term in zip(weights(energy), terms, strict=True))
    factors = linalg.splu(shifted.tocsc(), "MMD_AT_PLUS_A", 1e-5, options={"SymmetricMode": True})
    right = left = np.random.default_rng(0).standard_normal(free.sum()) + 0j
    for _ in range(3):
        right, left = factors.solve(mass @ right), factors.solve(mass.T @ left, "T")
    # Residual inverse iteration on both sides, with Newton's method on the Rayleigh functional.
    for _ in range(_STEPS):
        products = np.array([term @ right for term in terms])
        for _ in range(3):
            energy -= weights(energy) @ (products @ left) / (slopes(energy) @ (products @ left))
        change = factors.solve(weights(energy) @ products)
        if np.linalg.norm(change) < _SETTLED * np.linalg.norm(right):
            break
        right = right - change
        left = left - factors.solve(weights(energy) @ np.array([left @ term for term in terms]), "T")
    return [complex(energy)]


def reflectances(disks: Disks, wavelengths: Sequence[float], order: int, rim: float) -> list[float]:
    """On a quarter of the cell, whose two ends absorb the one open order.

    Lengths are in radii. `rim` is the mesh size on the disk's edges.
    """
    tuning = Tuning(order, inside=0.6, outside=1.2, padding=5, thickness=0, stretch=1)
    half, height, far = disks.period / disks.radius / 2, disks.height / disks.radius, tuning.padding
    glass, column = occ.Box((0, 0, -far), (half, half, 0)), occ.Box((0, 0, 0), (half, half, height + far))
    disk = occ.Cylinder((0, 0, 0), occ.Z, 1, height)
    disk.edges.Max(occ.Z).maxh = disk.edges.Min(occ.Z).maxh = rim
    parts = {"disk": disk * column, "air": column - disk, "glass": glass}
    cell = occ.Glue(
        [named(x, name, tuning.inside if name == "disk" else tuning.outside) for name, x in parts.items()]
    )
    for face in cell.faces:
        if min(face.center.x, half - face.center.x) < 1e-9:
            face.name = "wall"
    cell.faces.Max(occ.Z).name, cell.faces.Min(occ.Z).name = "top", "bottom"
    mesh = mesh_of(occ.OCCGeometry(cell), tuning)
    space = ng.HCurl(mesh, order=tuning.order, type1=True, complex=True, dirichlet="wall")
    (u, v), k = space.TnT(), ng.Parameter(1)
    eps = mesh.MaterialCF({"disk": disks.disk_index**2, "glass": disks.substrate_index**2}, default=1)
    indices = mesh.BoundaryCF({"bottom": disks.substrate_index}, default=1)
    form = (ng.curl(u) * ng.curl(v) - k**2 * eps * u * v) * ng.dx
    form += -1j * k * indices * u.Trace() * v.Trace() * ng.ds("top|bottom")
    operator, found = ng.BilinearForm(form, symmetric=True, condense=True), []
    mean = ng.LinearForm(v.Trace()[0] / half**2 * ng.ds("top")).Assemble().vec
    for wavelength in wavelengths:
        k.Set(2 * np.pi * disks.radius / wavelength)
        inverse = operator.Assemble().mat.Inverse(space.FreeDofs(coupling=True), "sparsecholesky")
        field = (inverse * mean).Evaluate()
        total = -2j * k.Get() * half**2 * (field.FV().NumPy() @ mean.FV().NumPy())
        found.append(float(abs(total - 1) ** 2))
    return found
