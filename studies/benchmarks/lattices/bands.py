"""The CPU time of a band of 50 points, in single solves at points of its path."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from geometry import Circle, Cylinder, Lattice
from qnm_fem import Background, Layer, Material, Resonator, find_bands, find_modes
from studies.runtime.atomic_files import write_csv

T = TypeVar("T")
_SINGLES = (8, 24, 40)
"""The points that are also solved alone. Their mean time is that of a single solve."""


class Case(NamedTuple):
    resonator: Resonator
    path: list[Any]
    keys: dict[str, Any]
    rounds: int
    """The best time counts."""


_MEMBRANE = Background(layers=[Layer(Material(12), 500)])
CASES = {
    "row of rods": Case(
        Resonator(Circle(300), Material(10), lattice=Lattice(1000)),
        [0, 0.28],
        {"window": (0.5, 0.8), "parity": "Ey z+", "min_q": 20},
        rounds=3,
    ),
    # The slab of Fan and Joannopoulos, Phys. Rev. B 65, 235112 (2002).
    "slab with holes": Case(
        Resonator(
            Cylinder(200, 500, center=(0, 0, -250)),
            Material(1),
            background=_MEMBRANE,
            lattice=Lattice([1000, 1000]),
        ),
        [[0, 0], [0.1, 0]],
        {"window": (0.41, 0.437), "parity": "y- z+", "min_q": 50},
        rounds=1,
    ),
}


def _timed(work: Callable[[], T], rounds: int) -> tuple[T, float]:
    times = []
    for _ in range(rounds):
        start, result = time.process_time(), work()
        times.append(time.process_time() - start)
    return result, min(times)


def _measure(name: str, case: Case) -> dict[str, Any]:
    bands, seconds = _timed(partial(find_bands, case.resonator, path=case.path, **case.keys), case.rounds)
    single, misses = 0.0, []
    for point in _SINGLES:
        solve = partial(find_modes, case.resonator, bloch=bands.points.bloch[point].tolist(), **case.keys)
        modes, own = _timed(solve, case.rounds)
        single += own / len(_SINGLES)
        for mode in modes:
            other = min(bands.at(point), key=lambda x: abs(x.energy_ev - mode.energy_ev))
            misses.append((abs(other.energy_ev / mode.energy_ev - 1), abs(other.q / mode.q - 1)))
    return {
        "case": name,
        "band (s)": seconds,
        "searches": bands.solves,
        "single solve (s)": single,
        "band in single solves": seconds / single,
        "largest difference of ω": max(x for x, _ in misses),
        "of Q": max(x for _, x in misses),
        "converged": bands.converged,
    }


def run(out: Path) -> None:
    write_csv(out / "bands.csv", [_measure(name, case) for name, case in CASES.items()])
