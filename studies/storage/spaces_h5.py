"""The meshes and element spaces of a stored result.

A field is stored cell by cell, beside a table of the functions that its coefficients multiply. So it depends
neither on the numbering of the unknowns nor on the basis that a release of Basix chooses.
"""

from dataclasses import asdict
from typing import Any

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from geometry.mesh.mesh import Mesh
from geometry.scene.capsule import Capsule
from geometry.simplex.reference_cell import lattice
from qnm_fem.fem.space import Space
from qnm_fem.fem.symmetry_classes import formulation_of
from qnm_fem.modes.symmetry import Symmetry

SAME_BASIS = 1e-12
"""Tables of basis functions that agree this well, relative to their largest entry, differ by rounding."""


def add_array(group: Any, name: str, values: Any) -> Any:
    """With a checksum, so that a damaged file is refused and not misread."""
    return group.create_dataset(name, data=values, fletcher32=values.size > 0)


class SpaceWriter:
    """Writes each mesh and each space once, however many modes share it."""

    def __init__(self, file: Any) -> None:
        self._meshes, self._spaces = file.create_group("meshes"), file.create_group("spaces")
        self._names: dict[Mesh | Space, str] = {}

    def name_of(self, space: Space) -> str:
        if space not in self._names:
            self._names[space] = name = str(len(self._spaces))
            group = self._spaces.create_group(name)
            group.attrs.update(mesh=self._mesh_name(space.mesh), order=space.order)
            group.attrs.update(_symmetry_facts(space.formulation.symmetry))
            points = lattice(space.mesh.dimension, space.order)[:, 1:] / space.order
            add_array(group, "pml_depths", space.depths)
            add_array(group, "pml_orders", np.array(space.pml_orders, dtype=int))
            add_array(group, "cells", space.whole.cells.astype(np.int32))
            add_array(group, "basis_points", points)
            add_array(group, "basis", space.table("field", points))
        return self._names[space]

    def _mesh_name(self, mesh: Mesh) -> str:
        if mesh not in self._names:
            self._names[mesh] = name = str(len(self._meshes))
            group = self._meshes.create_group(name)
            group.attrs.update(asdict(mesh.domain), degree=mesh.degree)
            for key in ("cells", "nodes", "regions"):
                add_array(group, key, getattr(mesh, key))
        return self._names[mesh]


class SpaceReader:
    def __init__(self, file: Any) -> None:
        meshes = {name: _read_mesh(group) for name, group in file["meshes"].items()}
        self._spaces = {name: _read_space(group, meshes) for name, group in file["spaces"].items()}

    def vector(self, name: str, coefficients: ComplexArray) -> tuple[Space, ComplexArray]:
        """The space of this name, and its vector with the stored coefficients (cells, functions)."""
        space, change = self._spaces[name]
        return space, space.from_cells(coefficients if change is None else coefficients @ change.T)


def _symmetry_facts(symmetry: Symmetry) -> dict[str, Any]:
    if symmetry.m is None:
        return {"parities": symmetry.parities}
    return {"m": symmetry.m, "polarization": symmetry.polarization}


def _read_symmetry(facts: Any) -> Symmetry:
    if "m" in facts:
        return Symmetry(int(facts["m"]), facts["polarization"])
    return Symmetry(parities=tuple(facts["parities"].tolist()))


def _read_mesh(group: Any) -> Mesh:
    facts = group.attrs
    x, y, z = facts["center"].tolist()
    mirrors = tuple(int(axis) for axis in facts["mirrors"])
    # The first files did not name their coordinates, and all their triangles lie in a meridian.
    meshed_in = str(facts.get("meshed_in", "meridian" if group["nodes"].shape[2] == 2 else "space"))
    domain = Capsule((x, y, z), float(facts["radius"]), float(facts["half_length"]), mirrors, meshed_in)
    return Mesh(group["cells"][()], group["nodes"][()], group["regions"][()], int(facts["degree"]), domain)


def _read_space(group: Any, meshes: dict[str, Mesh]) -> tuple[Space, RealArray | None]:
    """The space, and the matrix from stored coefficients to ours if the basis is another."""
    facts = group.attrs
    formulation = formulation_of(_read_symmetry(facts))
    depths, orders = group["pml_depths"][()], tuple(group["pml_orders"][()].tolist())
    space = Space(meshes[facts["mesh"]], depths, formulation, int(facts["order"]), orders)
    if not np.array_equal(space.whole.cells, group["cells"][()]):
        raise ValueError("the cells of its PML do not follow from its mesh")
    stored, ours = group["basis"][()], space.table("field", group["basis_points"][()])
    if np.allclose(stored, ours, rtol=0, atol=SAME_BASIS * np.abs(ours).max()):
        return space, None
    return space, np.linalg.lstsq(np.concatenate(ours), np.concatenate(stored), rcond=None)[0]
