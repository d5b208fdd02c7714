"""Materials from measured optical constants: a file goes in, and a passive model with few poles comes out."""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from functools import lru_cache
from numbers import Integral
from pathlib import Path

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from geometry.errors import InputError, positive
from qnm_fem.materials.measured.data import OpticalData, describe
from qnm_fem.materials.measured.pole_count import GOOD, POOR, Candidate, best_model, magnitude
from qnm_fem.materials.measured.refractiveindex_info import read_database
from qnm_fem.materials.measured.table import read_table
from qnm_fem.materials.model import Material
from qnm_fem.text_files import read_text
from qnm_fem.units import Frequency, energy_range

MAX_POLES = 6
POLE_LIMIT = 12
"""The default and the largest `max_poles`. Both are choices: each pole adds unknowns to every solve."""
END_SLACK = 1e-3
"""Relative. It lets an end of the data be named with four digits."""
ROUNDING = 1e-9
"""Relative. Energies this close are one, whichever unit they came from."""
FEWEST_POINTS, WIDENED_POINTS, SPARSE_POINTS = 3, 4, 5
"""A range with under three points is widened to four, and a file with under five gets a warning."""
NEGLIGIBLE_LOSS = 1e-7
"""An error of Im ε, over |ε|, that the seven digits of a fitted model cannot resolve."""


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted material beside the data, at the data's own points in the range.

    `problem` says why the fit is too poor to use, and is empty if it is not.
    """

    material: Material
    range_ev: tuple[float, float]
    energy_ev: RealArray
    eps_data: ComplexArray
    warnings: tuple[str, ...]
    problem: str

    @property
    def eps_fit(self) -> ComplexArray:
        return self.material.permittivity(self.energy_ev)

    @property
    def relative_error(self) -> RealArray:
        """|ε_fit − ε_data| / |ε_data| at each point."""
        return np.abs(self.eps_fit - self.eps_data) / magnitude(self.eps_data)

    @property
    def max_relative_error(self) -> float:
        return float(self.relative_error.max())


def material_from_file(
    path: str | os.PathLike[str],
    fit_range_ev: Sequence[Frequency] | None = None,
    name: str = "",
    *,
    tolerance: float | None = None,
    max_poles: int = MAX_POLES,
    columns: str | None = None,
    clip: bool = False,
) -> Material:
    """The material of `fit_file`. A poor fit is refused, and the warnings are logged."""
    fit = fit_file(
        path, fit_range_ev, name, tolerance=tolerance, max_poles=max_poles, columns=columns, clip=clip
    )
    if fit.problem:
        raise InputError(fit.problem)
    log = logging.getLogger("qnm_fem")
    log.info("%s: %s", fit.material.name, fit.material.source)
    for warning in fit.warnings:
        log.warning("%s", warning)
    return fit.material


def fit_file(
    path: str | os.PathLike[str],
    fit_range_ev: Sequence[Frequency] | None = None,
    name: str = "",
    *,
    tolerance: float | None = None,
    max_poles: int = MAX_POLES,
    columns: str | None = None,
    clip: bool = False,
) -> Fit:
    """Fits passive poles to a table or a refractiveindex.info file. The same input gives the same result.

    The range is two frequencies, numbers in eV or text with units; by default it is all the data. One that
    reaches past the data is refused, or with `clip` cut to them. `tolerance` is the largest relative error
    of ε to accept; without it, poles are added while they pay, and over 5% is poor. `columns`, such as
    "nm, n, k", names the columns of a table.
    """
    wanted = None if fit_range_ev is None else energy_range(fit_range_ev, "the range of the fit")
    if tolerance is not None and not positive("tolerance", tolerance) < 1:
        raise InputError(f"tolerance is {tolerance:g}. Give a fraction below 1, such as 0.02 for 2%.")
    if isinstance(max_poles, bool) or not isinstance(max_poles, Integral) or not 0 <= max_poles <= POLE_LIMIT:
        raise InputError(f"max_poles must be a whole number from 0 to {POLE_LIMIT}, not {max_poles!r}.")
    if not isinstance(columns, str | None):
        raise InputError(f'columns must be one text, such as "nm, n, k", not {columns!r}.')
    return _fit_text(read_text(path), Path(path), wanted, name, tolerance, int(max_poles), columns, clip)


def read_optical(text: str, columns: str | None = None) -> OpticalData:
    """The data in a file's text. The content tells the format, since downloads often change the suffix."""
    if not re.search(
        r"(?im)^[ \t-]*type *: *[\"']?(tabulated|formula)|(?-i:^DATA:\s*-|^REFERENCES: *[|\"])", text
    ):
        return read_table(text, columns)
    if columns is not None:
        raise InputError("a file of refractiveindex.info names its own columns. Leave columns out.")
    return read_database(text)


# A sweep asks for the same fit at every point. The text is in the key, so an edited file is fitted anew.
@lru_cache(maxsize=8)
def _fit_text(
    text: str,
    path: Path,
    wanted: tuple[float, float] | None,
    name: str,
    tolerance: float | None,
    max_poles: int,
    columns: str | None,
    clip: bool,
) -> Fit:
    try:
        data = read_optical(text, columns)
        notes = list(data.notes)
        low, high = _usable_range(data, wanted or data.span_ev, clip, notes)
        _check_flaws(data, low, high, notes)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    best = best_model(data, low, high, tolerance, max_poles)
    energy = data.energy_ev[(low <= data.energy_ev) & (data.energy_ev <= high)]
    eps = data.permittivity(energy)
    energy.flags.writeable = eps.flags.writeable = False
    source = f"Fit to {path.name} from {describe(low, high)}, within {_percent(best.worst)}. {data.reference}"
    material = Material(
        best.material.eps,
        best.material.poles,
        name=name or path.stem,
        source=source.strip(),
        valid_ev=(low, high),
    )
    problem = _problem(best, low, high, tolerance, max_poles)
    if not problem:
        notes += _cautions(best, energy, eps)
    warnings = tuple(f"{path}: {note}" for note in notes)
    return Fit(material, (low, high), energy, eps, warnings, problem and f"{path}: {problem}")


def _usable_range(
    data: OpticalData, wanted: tuple[float, float], clip: bool, notes: list[str]
) -> tuple[float, float]:
    """The wanted range, inside the data and around at least three of their points."""
    first, last = data.span_ev
    low, high = max(wanted[0], first), min(wanted[1], last)
    beyond = wanted[0] < first * (1 - END_SLACK) or wanted[1] > last * (1 + END_SLACK)
    if low >= high or (beyond and not clip):
        raise InputError(
            f"the data cover {describe(first, last)}, but the fit is to cover {describe(*wanted)}. "
            "Choose a range inside the data, or check the units."
        )
    if beyond:
        notes.append(f"the data end early, so the fit covers only {describe(low, high)}.")
    points = data.energy_ev
    # A point that is an end of the range, but for rounding, belongs to it.
    inside = points[(low * (1 - ROUNDING) <= points) & (points <= high * (1 + ROUNDING))]
    if len(inside) < min(FEWEST_POINTS, len(points)):
        start, stop = int(np.searchsorted(points, low)), int(np.searchsorted(points, high, "right"))
        while len(inside) < min(WIDENED_POINTS, len(points)):
            start, stop = max(start - 1, 0), stop + 1
            inside = points[start:stop]
        notes.append(
            "the range holds fewer than three of the data's points, so it is widened to "
            f"{describe(inside[0], inside[-1])}."
        )
    if len(points) < SPARSE_POINTS:
        notes.append(f"{len(points)} points say little about what lies between them.")
    return float(min(low, inside[0])), float(max(high, inside[-1]))


def _check_flaws(data: OpticalData, low: float, high: float, notes: list[str]) -> None:
    """Refuses a flawed row that the fit would use, and mentions one that it would not."""
    for curve in data.curves:
        points = curve.energy_ev
        below = points[max(int(np.searchsorted(points, low, "right")) - 1, 0)]
        above = points[min(int(np.searchsorted(points, high)), len(points) - 1)]
        for energy, message in curve.flaws:
            if below * (1 - ROUNDING) <= energy <= above * (1 + ROUNDING):
                raise InputError(message)
        if curve.flaws:
            notes.append(f"outside the fitted range, {curve.flaws[0][1]}")


def _percent(error: float) -> str:
    """Two digits, rounded up."""
    digits = Context(prec=2, rounding=ROUND_CEILING).create_decimal(f"{100 * error:.9g}")
    return f"{float(digits):g}%"


def _problem(best: Candidate, low: float, high: float, tolerance: float | None, max_poles: int) -> str:
    limit = tolerance or POOR
    if best.worst <= limit:
        return ""
    where = "" if best.error > limit else " between the data's points"
    short_of_poles = len(best.material.poles) >= max_poles - 1
    more = ", raise max_poles" if short_of_poles and max_poles < POLE_LIMIT else ""
    return (
        f"the fit is poor. From {describe(low, high)} the best passive model found is off by "
        f"{_percent(best.worst)}{where}, and the limit is {_percent(limit)}. Check the file's unit and "
        f"columns, narrow the range{more}, or accept the error with a larger tolerance."
    )


def _cautions(best: Candidate, energy: RealArray, eps: ComplexArray) -> list[str]:
    """What a user of an acceptable fit should still know."""
    notes = []
    if best.worst > GOOD:
        notes.append(
            f"the fit is off by up to {_percent(best.worst)} of ε. Error estimates of modes omit that."
        )
    loss = best.material.permittivity(energy).imag
    miss = np.abs(loss - eps.imag)
    off_by_half = miss > np.maximum(loss, eps.imag) / 2
    wrong = np.where(off_by_half, miss / magnitude(eps), 0)
    if wrong.max() > NEGLIGIBLE_LOSS:
        at = wrong.argmax()
        doubtful_q = float(f"{1 / wrong[at]:.1g}")
        notes.append(
            f"at {energy[at]:.4g} eV the fit has Im ε = {loss[at]:.2g} and the data {eps[at].imag:.2g}, so "
            f"absorption and a Q near or above {doubtful_q:g} are not to be trusted "
            "there. A narrower range follows the loss better."
        )
    if not best.clear:
        notes.append(
            "the fit needs a resonance in or next to the range. Eigenvalues pile up there, "
            "so a search for modes near it is slow and may be incomplete."
        )
    return notes
