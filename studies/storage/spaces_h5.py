"""The meshes and element spaces of a stored result.

A space says which unknown multiplies each function of each cell, beside a table of those functions. So a
stored field depends neither on how a release numbers the unknowns nor on the basis that Basix chooses.
"""

from typing import Any

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from geometry.mesh.mesh import Mesh
from geometry.scene.capsule import Capsule
from geometry.simplex.reference_cell import lattice
from qnm_fem.fem.space import Space
from qnm_fem.fem.symmetry_classes import formulation_of
from qnm_fem.modes.symmetry import Symmetry
from studies.storage.records import add_array, read_fields, write_fields

SAME_BASIS = 1e-12
"""Tables of basis functions that agree this well, relative to their largest entry, differ by rounding."""
_APART = ("mesh", "depths")


class SpaceWriter:
    """Writes each mesh and each space once, however many modes share it."""

    def __init__(self, file: Any) -> None:
        self._meshes, self._spaces = file.create_group("meshes"), file.create_group("spaces")
        self._names: dict[Mesh | Space, str] = {}

    def name_of(self, space: Space) -> str:
        if space not in self._names:
            self._names[space] = name = str(len(self._spaces))
            group = self._spaces.create_group(name)
            group.attrs["mesh"] = self._mesh_name(space.mesh)
            write_fields(group, space, _APART)
            points = lattice(space.mesh.dimension, space.order)[:, 1:] / space.order
            add_array(group, "pml_depths", space.depths)
            add_array(group, "cells", space.whole.cells.astype(np.int32))
            add_array(group, "unknowns", space.numbering.dofs)
            add_array(group, "basis_points", points)
            add_array(group, "basis", space.table("field", points))
        return self._names[space]

    def _mesh_name(self, mesh: Mesh) -> str:
        if mesh not in self._names:
            self._names[mesh] = name = str(len(self._meshes))
            write_fields(self._meshes.create_group(name), mesh)
        return self._names[mesh]


class SpaceReader:
    def __init__(self, file: Any, version: int) -> None:
        read_mesh, read_space = (_mesh_of_format_1, _space_of_format_1) if version == 1 else (_mesh, _space)
        meshes = {name: read_mesh(group) for name, group in file["meshes"].items()}
        self._spaces = {}
        for name, group in file["spaces"].items():
            space = read_space(group, meshes[group.attrs["mesh"]])
            if not np.array_equal(space.whole.cells, group["cells"][()]):
                raise ValueError("the cells of its PML do not follow from its mesh")
            unknowns = None if version == 1 else group["unknowns"][()]
            self._spaces[name] = space, unknowns, _change_of_basis(group, space)

    def vector(self, name: str, stored: ComplexArray) -> tuple[Space, ComplexArray]:
        """The space of this name, and a stored field as a vector of it. Format 1 stored cell by cell."""
        space, unknowns, change = self._spaces[name]
        if unknowns is None:
            in_cells = stored
        elif change is None and np.array_equal(unknowns, space.numbering.dofs):
            return space, stored
        else:
            in_cells = np.where(unknowns < 0, 0, stored[unknowns])
        if change is not None:
            return space, space.from_cells(in_cells @ change.T)
        vector = space.from_cells(in_cells)
        if not np.array_equal(space.in_cells(vector), in_cells):
            raise ValueError("a field in it is not continuous from cell to cell")
        return space, vector


def _mesh(group: Any) -> Mesh:
    return Mesh(**read_fields(group, Mesh))


def _space(group: Any, mesh: Mesh) -> Space:
    return Space(mesh, group["pml_depths"][()], **read_fields(group, Space, _APART))


def _change_of_basis(group: Any, space: Space) -> RealArray | None:
    """The matrix from a cell's stored coefficients to ours, if the basis is another."""
    stored, ours = group["basis"][()], space.table("field", group["basis_points"][()])
    if np.allclose(stored, ours, rtol=0, atol=SAME_BASIS * np.abs(ours).max()):
        return None
    return np.linalg.lstsq(np.concatenate(ours), np.concatenate(stored), rcond=None)[0]


def _mesh_of_format_1(group: Any) -> Mesh:
    facts = group.attrs
    x, y, z = facts["center"].tolist()
    mirrors = tuple(int(axis) for axis in facts["mirrors"])
    # The first files did not name their coordinates, and all their triangles lie in a meridian.
    meshed_in = str(facts.get("meshed_in", "meridian" if group["nodes"].shape[2] == 2 else "space"))
    domain = Capsule((x, y, z), float(facts["radius"]), float(facts["half_length"]), mirrors, meshed_in)
    return Mesh(group["cells"][()], group["nodes"][()], group["regions"][()], int(facts["degree"]), domain)


def _space_of_format_1(group: Any, mesh: Mesh) -> Space:
    facts = group.attrs
    if "m" in facts:
        symmetry = Symmetry(int(facts["m"]), facts["polarization"])
    else:
        symmetry = Symmetry(parities=tuple(facts["parities"].tolist()))
    depths, orders = group["pml_depths"][()], tuple(group["pml_orders"][()].tolist())
    return Space(mesh, depths, formulation_of(symmetry), int(facts["order"]), orders)
