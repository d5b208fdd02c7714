"""The error estimates of first and second order over their true errors, against Mie poles and full solves."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from geometry import Cylinder, Displaced, Dumbbell, Ellipse, InputError, Rectangle, Sphere, Spheroid
from geometry.arrays import RealArray
from geometry.scene.lattice import Lattice
from pt_core import FirstOrder, FullWave, SecondOrder
from pt_core.first_order.coupled_modes import mixture_of
from pt_core.first_order.trust import ROUGH
from qnm_fem import PEC, Material, Mode, ModeSet, Resonator, find_modes, sphere_modes
from qnm_fem.materials.builtin import SILICON, SILVER
from studies.paper.gap_plasmons import dimer, disk
from studies.plots.style import figure
from studies.runtime.atomic_files import write_csv

_TOLERANCE = 1e-6
_RESOLVED = 3
"""A true error counts if it is so many times the error of the solves."""


class Case(NamedTuple):
    shape: Callable[[float], Resonator]
    """Of a relative change."""
    changes: tuple[float, ...]
    keys: dict[str, Any]
    is_exact: bool = False


def _sphere(material: Material, radius: float, **keys: Any) -> Case:
    changes = -0.1, -0.03, -0.01, 0.003, 0.01, 0.03, 0.1
    return Case(lambda x: Resonator(Sphere(radius * (1 + x)), material), changes, keys | {"m": 0}, True)


def _ripple(points: RealArray, normals: RealArray, waves: int) -> RealArray:
    return np.asarray(np.sin(waves * np.arccos(np.clip(normals[:, 2], -1, 1)) + np.pi / 2))


def _rippled(material: Material, radius: float, x: float) -> Resonator:
    """An odd number of half waves from pole to pole, so that the first order is zero."""
    return Resonator(
        Displaced(Sphere(radius), partial(_ripple, waves=5), radius * x) if x else Sphere(radius), material
    )


_STEPS = -0.1, -0.03, 0.01, 0.03, 0.1
_LOW = {"window": (0.7, 1.3), "min_q": 3, "m": [0, 1]}
_PLASMONS = {"window": (3, 5.2), "min_q": 1.5, "m": [0, 1]}
_ROD = {"window": (0.65, 1.15), "min_q": 5, "m": [0, 1]}
CASES = {
    "silicon sphere": _sphere(SILICON, 200, window=(0.7, 1.7), min_q=3),
    "silicon sphere, all Q": _sphere(SILICON, 200, window=(0.7, 3.5), min_q=0.5, degrees=[3]),
    "glass sphere, high Q": _sphere(Material(2.25), 4000, window=(1.15, 1.2), min_q=1e3),
    "silver sphere": _sphere(SILVER, 50, window=(3, 5.55), min_q=1.5),
    "small silver sphere": _sphere(SILVER, 10, window=(3, 5.7), min_q=1.5),
    "silicon spheroid": Case(lambda x: Resonator(Spheroid(200, 200 * (1 + x)), SILICON), _STEPS, _LOW),
    "silver spheroid": Case(lambda x: Resonator(Spheroid(50, 50 * (1 + x)), SILVER), _STEPS, _PLASMONS),
    "silicon ripples": Case(partial(_rippled, SILICON, 200), (0.01, 0.03, 0.06), _LOW),
    "silver ripples": Case(partial(_rippled, SILVER, 50), (0.01, 0.03), _PLASMONS | {"window": (3, 4)}),
    "rod, radius": Case(lambda x: Resonator(Cylinder(200 * (1 + x), 400), SILICON), _STEPS, _ROD),
    "rod, height": Case(lambda x: Resonator(Cylinder(200, 400 * (1 + x)), SILICON), (-0.03, 0.1), _ROD),
    "rod, waist": Case(lambda x: Resonator(Dumbbell(400, 400 * (1 + x), 400), SILICON), (-0.03, 0.1), _ROD),
    "microdisk": Case(
        lambda x: Resonator(Cylinder(800 * (1 + x), 250), SILICON),
        (0.003, 0.03),
        {"window": (0.75, 1.0), "min_q": 1e3, "m": 8},
    ),
    "gold dimer, gap": Case(
        lambda x: dimer(8 * (1 + x)), (-0.5, -0.1, 0.03, 0.25), {"window": (2.2, 2.4), "min_q": 6, "m": 0}
    ),
    "gold disk, gap": Case(
        lambda x: disk(8 * (1 + x)), (-0.5, -0.1, 0.25), {"window": (1.6, 1.95), "min_q": 6, "m": 1}
    ),
    "elliptic wire": Case(
        lambda x: Resonator(Ellipse((230 * (1 + x), 200)), SILICON),
        (0.01, 0.05),
        {"window": (0.6, 1.1), "min_q": 5},
    ),
    "grating": Case(
        lambda x: Resonator(Rectangle((400 * (1 + x), 300)), SILICON, lattice=Lattice(800)),
        (-0.05, 0.01, 0.05),
        {"window": (0.5, 0.9), "min_q": 10, "bloch": [0.1]},
    ),
    "conducting cavity": Case(
        lambda x: Resonator(Cylinder(500 * (1 + x), 700), Material(1), background=PEC),
        (0.01, 0.1),
        {"window": (0.8, 1.5), "m": [0, 1]},
    ),
}


def solved(case: Case) -> tuple[ModeSet, list[ModeSet], float]:
    """The modes at rest, the true ones of each change, and the CPU seconds of the first solve."""
    start = time.process_time()
    if case.is_exact:
        base = sphere_modes(case.shape(0), **case.keys)
        low, high = case.keys["window"]
        wide = {"window": (0.85 * low, 1.13 * high), "min_q": max(0.7 * case.keys["min_q"], 0.5)}
        wide["degrees"] = sorted({mode.symmetry.degree for mode in base})
        return base, [sphere_modes(case.shape(x), **case.keys | wide) for x in case.changes], np.nan
    base = find_modes(case.shape(0), tolerance=_TOLERANCE, **case.keys)
    seconds = time.process_time() - start
    return base, [FullWave(base).modes_of(case.shape(x)) for x in case.changes], seconds


def _ratio(estimate: float, error: float, error_of_truth: float | None) -> float | None:
    return estimate / error if error > _RESOLVED * (error_of_truth or 0) else None


def compared(predicted: Any, truth: ModeSet) -> Iterator[dict[str, Any]]:
    """A row for each predicted mode that has a true one of its symmetry."""

    def distance(mode: Any, true: Mode) -> float:
        main = mode.fields.basis[mixture_of(mode.fields).main]
        is_alike = (
            main.symmetry == true.symmetry if truth.is_exact else mode.symmetry.agrees_with(true.symmetry)
        )
        return float(abs(mode.energy_ev / true.energy_ev - 1) + (not is_alike))

    distances = np.array([[distance(a, b) for b in truth] for a in predicted])
    for i, j in zip(*linear_sum_assignment(distances), strict=True):
        mode, true, error = predicted[i], truth[j], distances[i, j]
        if error >= 1:
            continue
        of_q = abs(mode.q / true.q - 1) if mode.q_error else 0
        yield {
            "energy (eV)": true.energy_ev.real,
            "Q": true.q,
            "error": error,
            "error of Q": of_q,
            "estimate over error": _ratio(mode.error_estimate, error, true.error_estimate),
            "the same of Q": _ratio(mode.q_error, of_q, true.q_error),
            "estimate of Q's error": mode.q_error,
            "warns": any("to trust" in each for each in predicted.warnings),
        }


def rows_of(name: str, base: ModeSet, truths: list[ModeSet]) -> Iterator[dict[str, Any]]:
    case = CASES[name]
    for kind in FirstOrder, partial(FirstOrder, next_order=False), SecondOrder:
        theory = kind(base)
        for change, truth in zip(case.changes, truths, strict=True):
            target, start = case.shape(change), time.process_time()
            try:
                predicted = theory.modes_of(target)
            except InputError:
                continue
            seconds = time.process_time() - start
            if isinstance(kind, partial) or predicted.estimate != ROUGH:
                method = theory.name + ", rough" * (predicted.estimate == ROUGH)
                place = {"case": name, "change": change, "method": method, "CPU (s)": seconds}
                yield from (place | row for row in compared(predicted, truth))


def summary(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The spread of each ratio."""
    table = []
    for method in dict.fromkeys(row["method"] for row in rows):
        for key in "estimate over error", "the same of Q":
            ratios = np.array([row[key] for row in rows if row["method"] == method and row[key] is not None])
            spread = np.percentile(ratios, [0, 10, 50, 90, 100])
            table.append(
                {"method": method, "ratio": key, "modes": len(ratios), "understated": int((ratios < 1).sum())}
                | dict(zip(("least", "10%", "median", "90%", "most"), spread, strict=True))
            )
    return table


def draw(path: Path, rows: list[dict[str, Any]]) -> None:
    panels = ("ω", "error", "estimate over error"), ("Q", "error of Q", "the same of Q")
    with figure(path, 1, 2) as (_, axes):
        for axis, (name, error, ratio) in zip(axes.ravel(), panels, strict=True):
            for method in dict.fromkeys(row["method"] for row in rows):
                x, y = np.array([(r[error], r[ratio]) for r in rows if r["method"] == method and r[ratio]]).T
                axis.loglog(x, x * y, ".", markersize=3, label=method)
            axis.axline((1e-3, 1e-3), (1, 1), color="black", linewidth=0.7)
            axis.set(
                xlabel=f"true relative error of {name}", ylabel="estimate", xlim=(1e-7, 1), ylim=(1e-7, 10)
            )
        axis.legend(loc="lower right")


def run(out: Path) -> None:
    rows = []
    for name, case in CASES.items():
        base, truths, seconds = solved(case)
        rows += [row | {"solve, CPU (s)": seconds} for row in rows_of(name, base, truths)]
    write_csv(out / "estimates-by-mode.csv", rows)
    draw(out / "trust.png", rows)
    write_csv(out / "trust.csv", summary(rows))
