"""A stored result: one HDF5 file with the resolved case, the meshes and the modes.

docs/commands.md describes the format. Whatever changes here must still open every earlier version.
"""

import atexit
import io
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from geometry.errors import InputError
from qnm_fem.fields.fem_field import FemField
from qnm_fem.modes.mode import Mode, ModeSet
from qnm_fem.problem.resonator import Resonator
from studies.case.files.portable import Portable, geometry_name
from studies.case.files.reader import parse_case
from studies.case.model import Case
from studies.runtime.atomic_files import write_bytes
from studies.runtime.installation import versions
from studies.storage.spaces_h5 import SpaceReader, SpaceWriter, add_array

FORMAT, VERSION = "qnm-fem result", 1
CONVENTIONS = (
    "Time goes as exp(-i omega t), and energy_ev is hbar omega. Lengths are in the case's length_unit. "
    "The integral of E.d(omega eps)/d(omega).E - H.H over all space is 1, with eps0 = mu0 = c = 1."
)


def save_modes(path: str | os.PathLike[str], modes: ModeSet, case: Case | None = None) -> None:
    """Store the result of `find_modes`, whole or not at all. Of `case`, the other tables are kept with it."""
    if not all(isinstance(mode.fields, FemField) for mode in (*modes, *modes.numerical)):
        raise InputError(
            "modes has fields with no mesh, and cannot be stored. Store what find_modes returns."
        )
    extras = (case.tables, case.materials) if case else ({}, {})
    portable = Portable.of(Case(modes.resonator, modes.request, *extras))
    # HDF5 cannot close a file on a full disk, and may crash when it tries.
    with h5py.File(image := io.BytesIO(), "w", libver=("v108", "v110")) as file:
        file.attrs.update(format=FORMAT, format_version=VERSION, conventions=CONVENTIONS)
        file.attrs.update({key: getattr(modes, key) for key in ("model", "backend", "unknowns", "converged")})
        add_array(file, "case", np.frombuffer(portable.text().encode(), np.uint8))
        file["warnings"] = np.array(modes.warnings, dtype=h5py.string_dtype())
        file.create_group("versions").attrs.update(versions())
        for name, content in portable.files.items():
            add_array(file, name, np.frombuffer(content, np.uint8))
        spaces = SpaceWriter(file)
        for name, listed in (("modes", modes.modes), ("numerical", modes.numerical)):
            group = file.create_group(name)
            for index, mode in enumerate(listed):
                _write_mode(group, str(index), mode, spaces)
    write_bytes(Path(path), image.getvalue())


def _write_mode(group: Any, name: str, mode: Mode, spaces: SpaceWriter) -> None:
    field = mode.fields
    assert isinstance(field, FemField)
    add_array(group, name, field.space.in_cells(field.vector)).attrs.update(
        energy_ev=mode.energy_ev,
        error_estimate=np.nan if mode.error_estimate is None else mode.error_estimate,
        residual=mode.residual,
        kind=mode.kind,
        label=mode.label,
        turned=field.turned,
        space=spaces.name_of(field.space),
    )


def load_modes(path: str | os.PathLike[str]) -> ModeSet:
    """The modes of a stored result, with their resonator and request, as `find_modes` returned them."""
    return stored_modes(Path(path), stored_case(Path(path)))


def stored_case(path: Path) -> Case:
    with _opened(path) as file:
        text, folder = file["case"][()].tobytes().decode(), Path()
        if "geometry" in file:
            folder = Path(tempfile.mkdtemp(prefix="qnm-fem-"))
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            (folder / "geometry").mkdir()
            for name, dataset in file["geometry"].items():
                content = dataset[()].tobytes()
                (folder / geometry_name(Path(name).suffix, content)).write_bytes(content)
    return parse_case(text, folder=folder, source=str(path))


def stored_modes(path: Path, case: Case) -> ModeSet:
    """The file's modes, as those of a case that has its resonator and its [solve]."""
    with _opened(path) as file:
        spaces, facts = SpaceReader(file), file.attrs
        modes, numerical = (
            tuple(_read_mode(group[str(index)], spaces, case.resonator) for index in range(len(group)))
            for group in (file["modes"], file["numerical"])
        )
        return ModeSet(
            modes,
            case.resonator,
            case.request,
            model=str(facts["model"]),
            backend=str(facts["backend"]),
            unknowns=int(facts["unknowns"]),
            converged=bool(facts["converged"]),
            warnings=tuple(file["warnings"].asstr()[()]),
            numerical=numerical,
        )


def _read_mode(dataset: Any, spaces: SpaceReader, resonator: Resonator) -> Mode:
    facts = dataset.attrs
    energy, error = complex(facts["energy_ev"]), float(facts["error_estimate"])
    space, vector = spaces.vector(facts["space"], dataset[()])
    turned = bool(facts["turned"])
    return Mode.of(
        energy,
        replace(space.formulation.symmetry, turned=turned),
        None if np.isnan(error) else error,
        resonator,
        FemField(space, vector, energy, resonator, turned),
        residual=float(facts["residual"]),
        kind=facts["kind"],
    )


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with path.open("rb") as raw, h5py.File(raw, "r") as file:
            if str(file.attrs.get("format")) != FORMAT:
                raise InputError(f"{path}: qnm-fem did not write this. Name a modes.h5 from `solve --out`.")
            if (version := int(file.attrs["format_version"])) > VERSION:
                raise InputError(
                    f"{path}: it has format version {version}, and this qnm-fem reads up to {VERSION}. "
                    "Upgrade qnm-fem."
                )
            yield file
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: it cannot be read: {error.strerror}. Check the name.") from None
    except (
        OSError,
        LookupError,
        ValueError,
        TypeError,
        AttributeError,
        RuntimeError,
        OverflowError,
    ) as error:
        raise InputError(
            f"{path}: it is damaged, or no stored result ({error}). Copy it again, or solve the case again."
        ) from None
