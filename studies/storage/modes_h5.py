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
from typing import Any, BinaryIO

import h5py
import numpy as np

from geometry.errors import InputError
from qnm_fem.fields.fem_field import FemField
from qnm_fem.models.tilt import frame_of, frame_with
from qnm_fem.modes.mode import Mode, ModeSet
from qnm_fem.problem.resonator import Resonator
from studies.case.files.portable import Portable, geometry_name
from studies.case.files.reader import parse_case
from studies.case.model import Case
from studies.runtime.atomic_files import write_bytes
from studies.runtime.installation import versions
from studies.storage.records import UnknownRecord, add_array, read_fields, write_fields
from studies.storage.seal import SEAL_BYTES, check_seal, seal
from studies.storage.spaces_h5 import SpaceReader, SpaceWriter

FORMAT, VERSION = "qnm-fem result", 2
CONVENTIONS = (
    "Time goes as exp(-i omega t), and energy_ev is hbar omega. Lengths are in the case's length_unit. "
    "The integral of E.d(omega eps)/d(omega).E - H.H over all space is 1, with eps0 = mu0 = c = 1."
)
# These fields are stored in their own ways. All others are stored as `records` does it.
_APART_IN_SET = ("modes", "numerical", "resonator", "warnings")
_APART_IN_MODE = ("fields", "resonator", "error_estimate")
_APART_IN_FIELD = ("space", "vector", "resonator", "left")


def save_modes(path: str | os.PathLike[str], modes: ModeSet, case: Case | None = None) -> None:
    """Store the result of `find_modes`, whole or not at all. Of `case`, the other tables are kept with it."""
    resonator = modes.resonator
    if frame := frame_of(modes):
        modes = frame.modes_in(modes)
    if not all(isinstance(mode.fields, FemField) for mode in (*modes, *modes.numerical)):
        raise InputError(
            "modes has fields with no mesh, and cannot be stored. Store what find_modes returns."
        )
    asked = modes.request
    if case and case.solve and isinstance(case.solve.m, str):
        asked = case.solve  # The result's own request lists the orders that m = "all" led to.
    portable = Portable.of(
        replace(case, resonator=resonator, solve=asked) if case else Case(resonator, asked)
    )
    # HDF5 cannot close a file on a full disk, and may crash when it tries.
    with h5py.File(image := io.BytesIO(), "w", libver=("v108", "v110"), userblock_size=SEAL_BYTES) as file:
        file.attrs.update(format=FORMAT, format_version=VERSION, conventions=CONVENTIONS)
        write_fields(file, modes, _APART_IN_SET)
        if frame:
            file.create_group("frame").attrs.update(matrix=frame.matrix, offset=frame.offset)
        add_array(file, "case", np.frombuffer(portable.text().encode(), np.uint8))
        file["warnings"] = np.array(modes.warnings, dtype=h5py.string_dtype())
        file.create_group("versions").attrs.update(versions())
        for name, geometry in portable.files.items():
            add_array(file, name, np.frombuffer(geometry, np.uint8))
        spaces = SpaceWriter(file)
        for name, listed in (("modes", modes.modes), ("numerical", modes.numerical)):
            group = file.create_group(name)
            for index, mode in enumerate(listed):
                _write_mode(group, str(index), mode, spaces)
    seal(content := image.getbuffer())
    write_bytes(Path(path), content)


def _write_mode(group: Any, name: str, mode: Mode, spaces: SpaceWriter) -> None:
    field = mode.fields
    assert isinstance(field, FemField)
    dataset = add_array(group, name, field.vector)
    if field.left is not None:
        add_array(group.file.require_group(f"left{group.name}"), name, field.left)
    dataset.attrs["space"] = spaces.name_of(field.space)
    dataset.attrs["error_estimate"] = np.nan if mode.error_estimate is None else mode.error_estimate
    write_fields(dataset, mode, _APART_IN_MODE)
    write_fields(dataset, field, _APART_IN_FIELD, prefix="field_")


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
        spaces = SpaceReader(file, int(file.attrs["format_version"]))
        frame = None
        if "frame" in file:
            frame = frame_with(case.resonator, *(file["frame"].attrs[x] for x in ("matrix", "offset")))
        solved = frame.upright if frame else case.resonator
        modes, numerical = (
            tuple(_read_mode(group[str(index)], spaces, solved) for index in range(len(group)))
            for group in (file["modes"], file["numerical"])
        )
        facts: dict[str, Any] = {"request": case.request} | read_fields(file, ModeSet, _APART_IN_SET)
        warnings = tuple(file["warnings"].asstr()[()])
        found = ModeSet(modes, solved, warnings=warnings, numerical=numerical, **facts)
        return frame.modes_out(found) if frame else found


def _read_mode(dataset: Any, spaces: SpaceReader, resonator: Resonator) -> Mode:
    facts = read_fields(dataset, Mode, _APART_IN_MODE)
    of_field = read_fields(dataset, FemField, _APART_IN_FIELD, prefix="field_")
    space, vector = spaces.vector(dataset.attrs["space"], dataset[()])
    if "symmetry" not in facts:  # format 1
        of_field = {"energy_ev": facts["energy_ev"], "turned": bool(dataset.attrs["turned"])}
        symmetry = replace(space.formulation.symmetry, turned=of_field["turned"])
        facts |= {"symmetry": symmetry, "m": symmetry.m, "label": symmetry.label}
    if (left := dataset.file.get(f"left{dataset.name}")) is not None:
        of_field["left"] = spaces.vector(dataset.attrs["space"], left[()])[1]
    error = float(dataset.attrs["error_estimate"])
    field = FemField(space, vector, resonator=resonator, **of_field)
    return Mode(error_estimate=None if np.isnan(error) else error, resonator=resonator, fields=field, **facts)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with path.open("rb") as raw, _checked(raw) as file:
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
    except UnknownRecord as error:
        raise InputError(f"{path}: it holds {error}, which this qnm-fem lacks. Upgrade qnm-fem.") from None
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


def _checked(raw: BinaryIO) -> Any:
    check_seal(raw)
    return h5py.File(raw, "r")
