"""A mode's fields on its own mesh, as a VTU file for ParaView."""

import os
from itertools import permutations, product
from pathlib import Path

import meshio
import numpy as np

from geometry.arrays import BoolArray, ComplexArray, IntArray, RealArray
from geometry.errors import InputError
from geometry.mesh.mesh import Mesh
from geometry.simplex.reference_cell import determinant, lattice, node_numbers
from qnm_fem.fem.formulations import Quantity
from qnm_fem.fields.fem_field import FemField
from qnm_fem.materials.kinds import inverse_permeabilities
from qnm_fem.modes.frame import frame_of_mode, upright_mode
from qnm_fem.modes.mode import Mode
from studies.runtime.atomic_files import atomic

CUTS = 3
"""Each edge of a curved cell becomes this many straight ones."""
MAX_PERIODS = 16
"""A mode of higher azimuthal order is written as a sector with this many periods."""
FEWEST_STEPS, STEPS_PER_PERIOD = 32, 8
"""Around the axis. A choice, so that bodies look round and waves smooth."""
ON_AXIS = 1e-13
"""A shorter edge, relative to the whole mesh, is rounding."""
_VTK_EDGES = ((0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3))


def write_vtu(path: str | os.PathLike[str], mode: Mode) -> None:
    """E and Z0·H in all of space up to the PML. Each cell has its own points, so that jumps stay sharp.

    Of wires it writes the section, or with `ky` one period along them.
    """
    frame, mode = frame_of_mode(mode), upright_mode(mode)
    field = mode.fields
    if not isinstance(field, FemField):
        raise InputError("mode has no mesh, so it cannot be written as VTU. Take one from find_modes.")
    space, mesh = field.space, field.space.mesh
    reference = lattice(mesh.dimension, CUTS)[:, 1:] / CUTS
    x, jacobian = mesh.map_all(reference)
    pieces = _subdivision(mesh.dimension, CUTS)
    simplices = np.vstack([pieces + len(reference) * cell for cell in range(len(x))])
    x = x.reshape(-1, mesh.dimension)
    if mode.m is not None:
        copies, cells = _revolved(mesh, x, simplices, abs(mode.m))
    else:
        copies, cells = _mirrored(mesh, mesh.domain.coordinates.to_space(x), simplices)
    if ky := mode.symmetry.ky:
        copies, cells = _drawn_out(copies, cells, ky)
    inverse_mu = inverse_permeabilities(mode.resonator.materials, mode.energy_ev)

    def everywhere(quantity: Quantity, scale: ComplexArray) -> ComplexArray:
        coefficients = space.in_cells(field.vector, np.arange(len(mesh.cells))) * scale[:, None]
        features = np.einsum("pfn,cn->cpf", space.table(quantity, reference), coefficients)
        transform = space.formulation.transform(
            quantity, x.reshape(len(mesh.cells), len(reference), -1), jacobian
        )
        if quantity == "curl" and inverse_mu is not None:
            transform = space.formulation.in_components("curl", inverse_mu)[mesh.regions, None] @ transform
        local = (transform @ features[..., None]).reshape(-1, 3, 1)
        unfolded = [space.formulation.unfold(quantity, mesh.domain, c, field.turned) @ local for c in copies]
        return np.vstack(unfolded)[..., 0]

    impedance = 1j * mode.energy_ev * mode.resonator.wavenumber_per_ev * space.permeability[: len(mesh.cells)]
    fields = {"E": everywhere("field", np.ones_like(impedance)), "H": everywhere("curl", 1 / impedance)}
    if frame:
        copies = [frame.points_out(copy) for copy in copies]
        fields = {name: frame.vectors_out(values) for name, values in fields.items()}
    data: dict[str, RealArray] = {}
    for name, values in fields.items():
        data |= {
            f"{name}_re": values.real,
            f"{name}_im": values.imag,
            f"{name}_abs": np.linalg.norm(values, axis=1),
        }
    regions = np.tile(np.repeat(mesh.regions, len(pieces)), len(cells) // len(simplices)).astype(np.int32)
    points = np.vstack(copies)
    is_flat = cells.shape[1] == 3
    cells, solid = (cells, np.ones(len(cells), dtype=bool)) if is_flat else _oriented(points, cells)
    grid = meshio.Mesh(
        points,
        [("triangle" if is_flat else "tetra", cells.astype(np.int32))],
        point_data={name: values.astype(np.float32) for name, values in data.items()},
        cell_data={"region": [regions[solid]]},
    )
    with atomic(Path(path)) as temporary:
        grid.write(temporary, file_format="vtu")


def write_mesh_vtu(path: Path, mesh: Mesh) -> None:
    """The cells that are solved on, with their regions. They are of second order, which is near their own."""
    corners = np.eye(mesh.dimension + 1)[:, 1:]
    edges = _VTK_EDGES[: 3 * mesh.dimension - 3]
    x = mesh.map_all(np.vstack([corners, *(corners[[i, j]].mean(axis=0) for i, j in edges)]))[0]
    # Swapping the first two vertices turns a cell right side out.
    is_mirrored = determinant(x[:, 1 : len(corners)] - x[:, :1]) < 0
    swapped = [1, 0, 2, 3, 5, 4] if mesh.dimension == 2 else [1, 0, 2, 3, 4, 6, 5, 8, 7, 9]
    x[is_mirrored] = x[is_mirrored][:, swapped]
    points = x.reshape(-1, mesh.dimension)
    grid = meshio.Mesh(
        points if mesh.dimension == 3 else np.insert(points, 1, 0, axis=1),
        [("triangle6" if mesh.dimension == 2 else "tetra10", np.arange(len(points)).reshape(len(x), -1))],
        cell_data={"region": [mesh.regions.astype(np.int32)]},
    )
    with atomic(path) as temporary:
        grid.write(temporary, file_format="vtu")


def _subdivision(dimension: int, cuts: int) -> IntArray:
    """Freudenthal's cuts^dimension simplices of the reference cell, as rows of `lattice` numbers."""
    found = []
    for corner, axes in product(product(range(cuts), repeat=dimension), permutations(range(dimension))):
        path = np.cumsum([corner, *np.eye(dimension, dtype=int)[list(axes)]], axis=0)
        weights = -np.diff(path, prepend=cuts, append=0)
        if weights.min() >= 0:
            found.append(node_numbers(weights, cuts))
    return np.array(found)


def _mirrored(mesh: Mesh, x: RealArray, tetrahedra: IntArray) -> tuple[list[RealArray], IntArray]:
    flips = product(*([1, -1] if axis in mesh.domain.mirrors else [1] for axis in range(3)))
    copies = [mesh.domain.center + (x - mesh.domain.center) * flip for flip in flips]
    return copies, np.vstack([tetrahedra + i * len(x) for i in range(len(copies))])


def _revolved(mesh: Mesh, x: RealArray, triangles: IntArray, m: int) -> tuple[list[RealArray], IntArray]:
    periods = int(np.clip(m, 1, MAX_PERIODS))
    steps = max(FEWEST_STEPS, STEPS_PER_PERIOD * periods)
    closed = m <= MAX_PERIODS
    angles = 2 * np.pi * periods / max(m, 1) * np.arange(steps + (not closed)) / steps
    (r, z), (cx, cy, _) = x.T, mesh.domain.center
    copies = [np.stack([cx + r * np.cos(angle), cy + r * np.sin(angle), z], axis=1) for angle in angles]
    return copies, _between([triangles + len(x) * (step % len(copies)) for step in range(steps + 1)])


def _drawn_out(section: list[RealArray], triangles: IntArray, ky: float) -> tuple[list[RealArray], IntArray]:
    places = np.linspace(0, 2 * np.pi / ky, STEPS_PER_PERIOD + 1)
    copies = [x + (0, y, 0) for y in places for x in section]
    return copies, _between([triangles + step * sum(map(len, section)) for step in range(len(places))])


def _between(faces: list[IntArray]) -> IntArray:
    """Releases of VTK disagree on which way a wedge faces, so each becomes three tetrahedra."""
    wedges = np.hstack([np.vstack(faces[:-1]), np.vstack(faces[1:])])
    return np.vstack([wedges[:, first : first + 4] for first in range(3)])


def _oriented(points: RealArray, tetrahedra: IntArray) -> tuple[IntArray, BoolArray]:
    """Those with a volume, turned so that it is positive, and which they are. On the axis some have none."""
    sides = points[tetrahedra[:, 1:]] - points[tetrahedra[:, :1]]
    volumes = determinant(sides)
    solid = np.linalg.norm(sides[:, 2], axis=1) > ON_AXIS * np.ptp(points, axis=0).max()
    return np.where(volumes[:, None] < 0, tetrahedra[:, [1, 0, 2, 3]], tetrahedra)[solid], solid
