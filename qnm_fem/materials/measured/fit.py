"""Materials from measured optical constants: a file goes in, and a passive model with few poles comes out."""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, Context
from functools import lru_cache
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from geometry.errors import InputError, positive
from qnm_fem.materials.measured.catalogue import entry_of, is_entry
from qnm_fem.materials.measured.data import LABELS, OpticalData, describe
from qnm_fem.materials.measured.pole_count import Candidate, best_model
from qnm_fem.materials.measured.refractiveindex_info import read_database
from qnm_fem.materials.measured.samples import magnitude, thinned
from qnm_fem.materials.measured.table import read_table
from qnm_fem.materials.misfit import Misfit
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
# The rest are choices.
NEGLIGIBLE_LOSS = 1e-4
"""An error of Im ε, over |ε|, that gets no warning. It still counts in the error of each Q."""
FAIR, POOR = 0.05, 0.2
"""A fit gets a warning if its largest |Δε| / |ε| is above the first, and is refused if the mean is above
the second. No passive material scatters so, but a wrong column or unit does."""
KEPT_REACH, KEPT_POINTS = 2.0, 240
"""A material keeps its misfit up to this factor beyond the range, at so many points or fewer."""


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


@dataclass(frozen=True)
class Wish:
    """The checked arguments of `fit_file` that shape the fit."""

    range_ev: tuple[float, float] | None
    clip: bool = False
    margin: float = 1.0
    tolerance: float | None = None
    max_poles: int = MAX_POLES
    focus: tuple[float, float] | None = None


def material_from_file(
    path: str | os.PathLike[str],
    fit_range_ev: Sequence[Frequency] | None = None,
    name: str = "",
    *,
    tolerance: float | None = None,
    max_poles: int = MAX_POLES,
    columns: str | None = None,
    clip: bool = False,
    margin: float = 1.0,
) -> Material:
    """The material of `fit_file`. A poor fit is refused, and the warnings are logged."""
    options: dict[str, Any] = {"tolerance": tolerance, "max_poles": max_poles, "columns": columns}
    return accepted(fit_file(path, fit_range_ev, name, clip=clip, margin=margin, **options))


def accepted(fit: Fit) -> Material:
    """The fit's material. A poor fit is refused, and the warnings are logged."""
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
    margin: float = 1.0,
) -> Fit:
    """Fits passive poles to a table or a refractiveindex.info file. The same input gives the same result.

    The range is two frequencies, numbers in eV or text with units; by default it is all the data. One that
    reaches past the data is refused, or with `clip` cut to them. `tolerance` is the largest relative error
    of ε to accept; without it, poles are added while they pay. `columns`, such as "nm, n, k", names the
    columns of a table. The fit also follows the data, less closely, up to the factor `margin` beyond the
    range. A path such as "refractiveindex.info:Au/Johnson" names an entry of that database.
    """
    wanted = None if fit_range_ev is None else energy_range(fit_range_ev, "the range of the fit")
    if tolerance is not None and not positive("tolerance", tolerance) < 1:
        raise InputError(f"tolerance is {tolerance:g}. Give a fraction below 1, such as 0.02 for 2%.")
    if isinstance(max_poles, bool) or not isinstance(max_poles, Integral) or not 0 <= max_poles <= POLE_LIMIT:
        raise InputError(f"max_poles must be a whole number from 0 to {POLE_LIMIT}, not {max_poles!r}.")
    if not isinstance(columns, str | None):
        raise InputError(f'columns must be one text, such as "nm, n, k", not {columns!r}.')
    if positive("margin", margin) < 1:
        raise InputError(f"margin is {margin:g}. Give a factor of 1 or more, such as 1.25.")
    if is_entry(path):
        origin, text = entry_of(str(path))
        label, name = origin, name or "-".join(origin.split("/")[-2:])
    else:
        origin, text, label, name = str(path), read_text(path), Path(path).name, name or Path(path).stem
    wish = Wish(wanted, clip, margin, tolerance, int(max_poles))
    return _fit_text(text, columns, origin, label, name, wish)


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
def _fit_text(text: str, columns: str | None, origin: str, label: str, name: str, wish: Wish) -> Fit:
    try:
        fit = fit_data(read_optical(text, columns), label, name, wish)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    warnings = tuple(f"{origin}: {note}" for note in fit.warnings)
    return replace(fit, warnings=warnings, problem=fit.problem and f"{origin}: {fit.problem}")


def fit_data(data: OpticalData, label: str, name: str, wish: Wish) -> Fit:
    """The fit to data that have been read. `label` names them in the material's source."""
    notes = list(data.notes)
    low, high = core = _usable_range(data, wish.range_ev or data.span_ev, wish.clip, notes)
    _check_flaws(data, low, high, notes)
    asked = wish.range_ev if wish.range_ev and wish.margin > 1 else core
    span = _sound_range(data, core, (asked[0] / wish.margin, asked[1] * wish.margin))
    best = best_model(data, core, span, wish.tolerance, wish.max_poles, wish.focus)
    energy = data.energy_ev[(low <= data.energy_ev) & (data.energy_ev <= high)]
    eps = data.permittivity(energy)
    energy.flags.writeable = eps.flags.writeable = False
    source = f"Fit to {label} from {describe(low, high)}, within {percent(best.error)}. {data.reference}"
    misfit = _misfit(best.material, data, core)
    if wish.margin > 1 and not wish.tolerance and wish.max_poles == MAX_POLES:
        misfit = replace(misfit, may_refit=True)
    material = replace(best.material, name=name, source=source.strip(), valid_ev=span, misfit=(misfit,))
    fit = Fit(material, core, energy, eps, (), "")
    problem = _problem(fit, wish)
    return replace(fit, warnings=(*notes, *(() if problem else _cautions(fit, best))), problem=problem)


def _sound_range(
    data: OpticalData, core: tuple[float, float], wanted: tuple[float, float]
) -> tuple[float, float]:
    """The range around `core`, as far towards `wanted` as there are data with no flaw."""
    points = data.energy_ev
    flaws = np.array([energy for curve in data.curves for energy, _ in curve.flaws])
    sound = points[
        (points > flaws[flaws < core[0]].max(initial=0) * (1 + ROUNDING))
        & (points < flaws[flaws > core[1]].min(initial=np.inf) * (1 - ROUNDING))
    ]
    return float(min(max(wanted[0], sound[0]), core[0])), float(max(min(wanted[1], sound[-1]), core[1]))


def _misfit(material: Material, data: OpticalData, core: tuple[float, float]) -> Misfit:
    low, high = _sound_range(data, core, (core[0] / KEPT_REACH, core[1] * KEPT_REACH))
    points = data.energy_ev
    parts = []
    for own, share in (
        ((low <= points) & (points < core[0]), 6),
        ((core[0] <= points) & (points <= core[1]), 1.5),
        ((core[1] < points) & (points <= high), 6),
    ):
        parts.append(
            points[own][thinned(points[own], data.permittivity(points[own]), int(KEPT_POINTS / share))]
        )
    energy = np.concatenate(parts)
    # A negative loss stays in, since it shows how well the data know the loss.
    with np.errstate(all="ignore"):
        difference = data.permittivity(energy, as_read=True) - material.permittivity(energy)
    finite = np.isfinite(difference)
    return Misfit(tuple(energy[finite].tolist()), tuple(difference[finite].tolist()))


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
        least = curve.values[(below <= points) & (points <= above)].min()
        if curve is data.imaginary and least < 0:
            label = LABELS["k" if data.is_index else "eps2"]
            notes.append(
                f"{label} is negative in places, down to {least:g}. That is noise, and is taken as 0."
            )


def percent(error: float) -> str:
    """Two digits, rounded up."""
    digits = Context(prec=2, rounding=ROUND_CEILING).create_decimal(f"{100 * error:.9g}")
    return f"{float(digits):g}%"


def _problem(fit: Fit, wish: Wish) -> str:
    if wish.tolerance:
        error, limit, how = fit.max_relative_error, wish.tolerance, "up to"
    else:
        error, limit, how = float(fit.relative_error.mean()), POOR, "an average of"
    if error <= limit:
        return ""
    short_of_poles = len(fit.material.poles) >= wish.max_poles - 1
    more = ", raise max_poles" if short_of_poles and wish.max_poles < POLE_LIMIT else ""
    return (
        f"the fit is poor. From {describe(*fit.range_ev)} the best passive model found is off by {how} "
        f"{percent(error)}, and the limit is {percent(limit)}. Check the file's unit and "
        f"columns, narrow the range{more}, or accept the error with a larger tolerance."
    )


def _cautions(fit: Fit, best: Candidate) -> list[str]:
    """What a user of an acceptable fit should still know."""
    notes, energy, eps = [], fit.energy_ev, fit.eps_data
    if fit.max_relative_error > FAIR:
        notes.append(
            f"the fit is off by up to {percent(fit.max_relative_error)} of ε, at "
            f"{energy[fit.relative_error.argmax()]:.4g} eV. Each result's material error holds its share."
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
    if best.resonances:
        notes.append(
            "the fit needs a resonance in or next to the range. Eigenvalues pile up there, "
            "so a search for modes near it is slower."
        )
    return notes
