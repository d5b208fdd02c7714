"""Seeded random spheres and shells: is every Mie pole found once, with ω and Q within their estimates?"""

import os
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from scipy.optimize import linear_sum_assignment

from geometry import Sphere
from geometry.errors import InputError, QnmError
from qnm_fem import Body, Material, ModeSet, Pole, Request, Resonator, find_modes
from qnm_fem.modes.mode import quality
from qnm_fem.sphere.contour_zeros import Rectangle
from qnm_fem.sphere.mie import material_poles
from studies.benchmarks.layered_sphere import LayeredSphere
from studies.runtime import terminal
from studies.runtime.atomic_files import write_csv

# Each kind lists its layers from the core outwards.
KINDS = (
    "dielectric",
    "drude",
    "lorentz",
    "dielectric/dielectric",
    "dielectric/drude",
    "drude/dielectric",
    "dielectric/lorentz",
    "dielectric/dielectric/dielectric",
)
SEEDS = 300
# All of these are choices.
_ONE_IN_3D = 25  # of so many seeds; it has no factor in common with the number of kinds
_LAST_PLASMON = 60  # the highest degree that is sought with a dispersive material
_AT_POLE = 2e-3  # Mie poles this near to a pole of ε, relative to it, are endless and are not sought
_REACH = 10  # a mode stands for a pole within so many tolerances or estimates
_POLE_ERROR = 1e-12
_MOST_SECONDS = 300


class Trial(NamedTuple):
    kind: str
    resonator: Resonator
    request: Request


class MiePole(NamedTuple):
    energy_ev: complex
    degree: int
    electric: bool

    def __str__(self) -> str:
        return f"{'TM' if self.electric else 'TE'} l={self.degree} at {self.energy_ev:.6f} eV"


@dataclass
class Score:
    """Poles count once for each m, or in 3D 2l + 1 times."""

    missed: list[str] = field(default_factory=list)
    extra: list[str] = field(default_factory=list)
    understated: list[str] = field(default_factory=list)
    excused: int = 0
    """Poles that were not found, in the unsearched range of a series."""
    ratios: list[float] = field(default_factory=list)
    """The estimate over the error, for each pole that was found."""
    failure: str = ""
    seconds: float = 0.0

    @property
    def faults(self) -> list[str]:
        lists = {"missed": self.missed, "extra": self.extra, "understated": self.understated}
        named = [f"{name}: {text}" for name, texts in lists.items() for text in texts]
        return [self.failure, *named] if self.failure else named


def trial(seed: int) -> Trial:
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    in_3d = seed % _ONE_IN_3D == _ONE_IN_3D - 1

    def between(low: float, high: float) -> float:
        return float(f"{low * (high / low) ** random.random():.4g}")

    background = Material(float(random.choice([1, 1, 1.77, 2.25])))
    host, plasma, resonance = between(1, 6), between(6, 10), between(1.5, 3)
    if "drude" in kind:
        dispersive = Material(host, [Pole(plasma, between(0.02, 0.2))])
        radius, centre = between(10, 80), plasma / (host + 2.2) ** 0.5 * between(0.55, 1.15)
    elif "lorentz" in kind:
        dispersive = Material(host, [Pole(resonance * between(0.7, 2), between(0.01, 0.1), resonance)])
        radius, centre = between(30, 150), resonance * between(0.7, 1.5)
    materials = [Material(between(2.5, 16)) if x == "dielectric" else dispersive for x in kind.split("/")]
    if not any(material.poles for material in materials):
        index = max(material.permittivity(1).real for material in materials) ** 0.5
        # n k a lies between the first dipole and the whispering galleries; ħc is 197 eV nm.
        radius = between(100, 1000)
        centre = between(2.8, 4.5 if in_3d else 10) * 197 / (index * radius)
    radii = radius * np.cumprod([1] + [between(0.5, 0.9) for _ in materials[1:]])
    layers = zip(radii, reversed(materials), strict=True)
    bodies = {f"layer{i}": Body(Sphere(round(float(r), 2)), x) for i, (r, x) in enumerate(layers)}
    width = between(1.03, 1.15 if in_3d else 1.4)
    keys: dict[str, Any] = {"model": "3d", "tolerance": 1e-3}
    if not in_3d:
        orders = random.choice(4, random.integers(1, 3), replace=False)
        keys = {"m": orders.tolist(), "tolerance": float(random.choice([1e-3, 1e-4, 1e-4, 1e-5]))}
    window = round(centre / width, 4), round(centre * width, 4)
    request = Request(window=window, min_q=between(1, 12), **keys)
    return Trial(kind, Resonator(bodies, background=background), request)


def _is_asked(energy: complex, request: Request, margin: float) -> bool:
    """Whether the request holds this energy, once it is widened by `margin` times |ω|."""
    (low, high), slack = request.range_ev, margin * abs(energy)
    depth = energy.real / (2 * request.min_q)
    return low - slack <= energy.real <= high + slack and -energy.imag <= depth + slack


def _from_pole_of_eps(energies: Sequence[complex], resonator: Resonator) -> float:
    """How far the farthest of them lies from the nearest pole, relative to it."""
    poles = (pole for material in resonator.materials for pole in material_poles(material) if pole)
    return min((float(np.abs(np.array(energies) / pole - 1).max()) for pole in poles), default=np.inf)


def mie_poles(resonator: Resonator, request: Request, found: Sequence[complex] = ()) -> list[MiePole]:
    """Those in the request and a little beyond it, for spheres that are listed from the outside inwards.

    The search goes nearer to a pole of ε than any of the energies that were `found`.
    """
    gap = min([_AT_POLE, *(0.8 * _from_pole_of_eps([energy], resonator) for energy in found)])
    bodies = list(resonator.bodies.values())[::-1]
    media = (*(body.material for body in bodies), resonator.background.material)
    sizes = tuple(body.shape.half_size[0] * resonator.wavenumber_per_ev for body in bodies)
    (low, high), margin = request.range_ev, _REACH * request.tolerance
    depth = high * (0.5 / request.min_q + 2 * margin)
    box = Rectangle(complex(low - 2 * margin * high, -depth), high * complex(1 + 2 * margin, 0.011))
    last = _LAST_PLASMON
    if not any(medium.poles for medium in media):
        # A wave of higher degree is evanescent everywhere inside, even at the lowest Q.
        last = int(1.6 * max(abs(x.permittivity(1)) for x in media) ** 0.5 * high * sizes[-1]) + 3

    def wanted(part: Rectangle) -> bool:
        return _from_pole_of_eps(list(part.corners), resonator) >= gap

    return [
        MiePole(energy, degree, electric)
        for degree, electric in product(range(1, last + 1), (False, True))
        for energy in LayeredSphere(media, sizes, degree, electric).poles(box, wanted)
    ]


def _is_unsearched(energy: complex, modes: ModeSet) -> bool:
    ranges = ((sorted(x.unsearched_ev), sorted(x.unsearched_im_ev)) for x in modes.series)
    return any(re[0] <= energy.real <= re[1] and im[0] <= energy.imag <= im[1] for re, im in ranges)


def score(modes: ModeSet, poles: Sequence[MiePole]) -> Score:
    """Pair modes and poles one to one. A pole within the tolerance of the request's rim may be absent."""
    request, result = modes.request, Score(failure="" if modes.converged else " ".join(modes.warnings))
    for m in [None] if modes.model == "3d" else request.orders:
        found = [mode for mode in modes if mode.m == m]
        due = [x for x in poles for _ in range(2 * x.degree + 1 if m is None else x.degree >= m)]
        estimates = np.array([mode.error_estimate or 0 for mode in found])
        ratios = np.divide.outer([mode.energy_ev for mode in found], [pole.energy_ev for pole in due])
        errors, reach = np.abs(ratios - 1), _REACH * np.maximum(estimates, request.tolerance)[:, None]
        rows, columns = linear_sum_assignment(np.minimum(errors / reach, 1))
        pairs = {i: j for i, j in zip(rows, columns, strict=True) if errors[i, j] < reach[i, 0]}
        place = "" if m is None else f", m = {m}"
        for i, mode in enumerate(found):
            if i in pairs:
                error = errors[i, pairs[i]]
                result.ratios.append(float(estimates[i] / max(error, _POLE_ERROR)))
                if error > estimates[i] + _POLE_ERROR:
                    text = f"{due[pairs[i]]}{place}: error {error:.1e}, estimate {estimates[i]:.1e}"
                    result.understated.append(text)
                q = quality(due[pairs[i]].energy_ev)
                if mode.q_error and (miss := abs(mode.q / q - 1)) > mode.q_error + 2 * abs(q) * _POLE_ERROR:
                    text = f"{due[pairs[i]]}{place}: error of Q {miss:.1e}, estimate {mode.q_error:.1e}"
                    result.understated.append(text)
            else:
                result.extra.append(f"{mode.energy_ev:.6f} eV{place}, estimate {estimates[i]:.1e}")
        for pole in (x for j, x in enumerate(due) if j not in pairs.values()):
            if _is_asked(pole.energy_ev, request, -request.tolerance):
                if _is_unsearched(pole.energy_ev, modes):
                    result.excused += 1
                else:
                    result.missed.append(f"{pole}{place}")
    return result


def check(seed: int) -> Score:
    _, resonator, request = trial(seed)
    start = time.process_time()
    try:
        modes = find_modes(resonator, request)
    except QnmError as error:
        return Score(failure=str(error), seconds=time.process_time() - start)
    seconds = time.process_time() - start
    result = score(modes, mie_poles(resonator, request, [mode.energy_ev for mode in modes]))
    result.seconds = seconds
    return result


def _checked(seeds: Sequence[int]) -> Iterator[Score]:
    """In a worker, so that a seed that stalls or crashes loses none of the others."""
    pending = list(seeds)
    while pending:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            worker = psutil.Process(pool.submit(os.getpid).result())
            try:
                while pending:
                    yield pool.submit(check, pending.pop(0)).result(_MOST_SECONDS)
            except TimeoutError:
                worker.kill()
                yield Score(failure=f"It did not end in {_MOST_SECONDS} s.", seconds=_MOST_SECONDS)
            except BrokenProcessPool:
                yield Score(failure="The worker died.")


def _seeds(only: Sequence[str]) -> list[int]:
    """From texts such as "7" and "20-39"."""
    ends = [text.split("-") for text in only]
    if not all(len(pair) <= 2 and all(end.isdecimal() for end in pair) for pair in ends):
        raise InputError(f"completeness takes seeds, such as completeness:7,20-39, not {','.join(only)}.")
    return [seed for pair in ends for seed in range(int(pair[0]), int(pair[-1]) + 1)]


def _summary(name: str, scores: Sequence[Score]) -> dict[str, Any]:
    ratios = [ratio for each in scores for ratio in each.ratios]
    row = {"spheres": name, "seeds": len(scores), "failed": sum(bool(x.failure) for x in scores)}
    row |= {"found": len(ratios), "excused": sum(x.excused for x in scores)}
    row |= {key: sum(len(getattr(x, key)) for x in scores) for key in ("missed", "extra", "understated")}
    for title, share in {"estimate/error, least": 0, "10%": 0.1, "median": 0.5, "90%": 0.9}.items():
        row[title] = float(f"{np.quantile(ratios, share):.3g}") if ratios else None
    return row | {"CPU (s)": round(sum(x.seconds for x in scores), 1)}


def run(out: Path, only: Sequence[str] = ()) -> None:
    """`only` lists seeds. For a single one, the case and all its faults are printed."""
    seeds = _seeds(only) if only else list(range(SEEDS))
    groups: dict[str, list[Score]] = {}
    rows = []
    for seed, result in zip(seeds, _checked(seeds), strict=True):
        kind, resonator, request = trial(seed)
        for name in "all", "3D" if request.model == "3d" else kind:
            groups.setdefault(name, []).append(result)
        rows.append({"seed": seed} | _summary(kind, [result]) | {"faults": "; ".join(result.faults)})
        write_csv(out / "completeness-seeds.csv", rows)
        if len(seeds) == 1:
            terminal.say("\n".join([repr(resonator), repr(request), *result.faults]))
        elif result.faults:
            terminal.say(f"seed {seed}, {kind}, the first of {len(result.faults)}: {result.faults[0][:150]}")
    table = [_summary(name, groups[name]) for name in (*KINDS, "3D", "all") if name in groups]
    write_csv(out / "completeness.csv", table)
    terminal.print_table(table, left=["spheres"])
