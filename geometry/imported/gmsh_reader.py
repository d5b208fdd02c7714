"""Let Gmsh read a user's file in a process of its own, where it may crash and print.

Gmsh runs as a script whatever it does not recognise, and also any .opt file beside the one it opens. So it
gets only a copy, alone in a new folder, whose first line the caller has checked.
"""

from pathlib import Path
from typing import Any

import numpy as np

from geometry.cad.gmsh_model import gmsh_model, read_cells
from geometry.cad.spline_faces import curved_faces, has_splines
from geometry.errors import InputError, QnmError
from geometry.imported.apart import Arrays, read_apart
from geometry.shapes.curved_surface import Shell, dot
from geometry.simplex.reference_cell import lattice, quadrature, shape_functions

MAX_STEP_FACES = 2000
_DEGREE = 7
_FAITHFUL, _CLOSED = 1e-6, 1e-2
"""Chosen errors of a shell's area and volume: refining stops below the first, and fails above the second."""


def read_with_gmsh(content: bytes, suffix: str, remedy: str) -> Arrays:
    """The arrays that `_solids` or `_msh` makes of a file."""
    return read_apart("Gmsh", __name__, {f"input.{suffix}": content}, remedy)


def main() -> None:
    suffix = next(Path().glob("input.*")).suffix[1:]
    arrays: Arrays
    try:
        with gmsh_model() as gmsh:
            try:
                arrays = _msh(gmsh) if suffix == "msh" else _solids(gmsh, suffix)
            except Exception as error:
                arrays = {"refusal" if isinstance(error, QnmError) else "failure": str(error)}
    except QnmError as error:
        arrays = {"refusal": str(error)}
    np.savez("output.npz", **arrays)


def _msh(gmsh: Any) -> Arrays:
    """Each volume's tetrahedra with nodes and numbers, and rows of (volume, physical group) with names."""
    gmsh.merge("input.msh")
    arrays: Arrays = {}
    pairs, names, volumes = [], [], []
    for _, tag in gmsh.model.getEntities(3):
        groups = gmsh.model.getPhysicalGroupsForEntity(3, tag).tolist()
        kinds, numbers, _ = gmsh.model.mesh.getElements(3, tag)
        if len(kinds) == 0:
            continue
        labels = [gmsh.model.getPhysicalName(3, group).strip() for group in groups]
        for kind in (gmsh.model.mesh.getElementProperties(kind) for kind in kinds):
            if (
                kind[5] != 4
                or len(kinds) > 1
                or kind[3] != (kind[2] + 1) * (kind[2] + 2) * (kind[2] + 3) // 6
            ):
                owner = f'the region "{labels[0]}"' if any(labels) else f"volume {tag}"
                shown = " and ".join(gmsh.model.mesh.getElementProperties(kind)[0] for kind in kinds)
                raise InputError(
                    f"{owner} has cells of the kind {shown}. Use complete tetrahedra of one order."
                )
        arrays[f"cells{tag}"], arrays[f"nodes{tag}"], degree = read_cells(gmsh, 3, tag)
        arrays[f"numbers{tag}"] = numbers[0]
        volumes.append((tag, degree))
        pairs += [(tag, group) for group in groups]
        names += labels
    return arrays | {
        "volumes": np.array(volumes),
        "pairs": np.array(pairs),
        "names": np.array(names, dtype=str),
    }


def _area_and_volume(shell: Shell) -> Any:
    """A triangle that folds adds area, and one that faces inward takes volume."""
    local, weights = quadrature(2, 2 * _DEGREE)
    points, areas = shell.everywhere(local)
    densities = np.array([np.linalg.norm(areas, axis=2), dot(points - points[0, 0], areas) / 3])
    return densities.sum(axis=1) @ weights


def _solids(gmsh: Any, suffix: str) -> Arrays:
    """The union of the solids as OpenCASCADE's own text, and its surface as curved triangles."""
    occ = gmsh.model.occ
    gmsh.option.setNumber("Geometry.OCCImportLabels", 0)
    solids = [entity for entity in occ.importShapes(f"input.{suffix}", format=suffix) if entity[0] == 3]
    if not solids:
        raise InputError("it holds no solid. Sew its surfaces into a closed body, and export that.")
    if (count := len(occ.getEntities(2))) > MAX_STEP_FACES:
        raise InputError(f"it has {count} faces, and the limit is {MAX_STEP_FACES}. Simplify it.")
    if len(solids) > 1:
        solids = occ.fuse(solids[:1], solids[1:])[0]
    occ.synchronize()
    gmsh.write("solid.brep")
    faces = [(2, abs(tag)) for _, tag in gmsh.model.getBoundary(solids)]
    area, volume = (sum(occ.getMass(*entity) for entity in group) for group in (faces, solids))
    for fineness in (1, 1.6, 2.5):
        size = np.sqrt(area) / (9 * fineness)
        options = {"MeshSizeFromCurvature": 16 * fineness, "MeshSizeMax": size, "MeshSizeMin": size / 12}
        for name, value in (options | {"MeshSizeFromPoints": 0, "MeshSizeExtendFromBoundary": 0}).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.clear()
        gmsh.model.mesh.generate(2)
        for _, tag in solids:
            gmsh.model.mesh.setOutwardOrientation(tag)
        shell = Shell(curved_faces(gmsh, [tag for _, tag in faces], _DEGREE, everywhere=True), _DEGREE)
        lower = shape_functions(_DEGREE, lattice(2, _DEGREE - 1)[:, 1:] / (_DEGREE - 1))[0] @ shell.nodes
        measures = _area_and_volume(shell)
        misses = measures / (area, volume) - 1
        doubt = np.abs(_area_and_volume(Shell(lower, _DEGREE - 1)) / measures - 1).max()
        # OpenCASCADE's own measures of trimmed splines can be off by 5e-4, which no finer shell mends.
        if np.abs(misses).max() < _FAITHFUL or (doubt < _FAITHFUL and has_splines(gmsh)):
            break
    if not np.abs(misses).max() < _CLOSED:
        raise InputError("its faces do not close around a volume. Heal it in the CAD program.")
    return {"nodes": shell.nodes, "degree": _DEGREE, "brep": np.fromfile("solid.brep", np.uint8)}
