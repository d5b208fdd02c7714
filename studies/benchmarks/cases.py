"""The cases that both solvers run, with their references and each solver's settings."""

from typing import Any, NamedTuple

from geometry import Box, Cylinder, Dumbbell, Sphere
from qnm_fem import Background, Layer, Material, Pole, Resonator
from studies.benchmarks.devices import devices
from studies.benchmarks.peer.problem import Medium, Problem, Solid, Tuning
from studies.case.files.reader import parse_case
from studies.paper import gratings


class Case(NamedTuple):
    resonator: Resonator
    reference: complex
    uncertainty: float
    keys: dict[str, Any]
    """What we ask for, besides a window about the guess."""
    tolerances: tuple[float, ...]
    tunings: tuple[Tuning, ...]
    """The quickest for each error in a search that was scored against the reference.

    The micropillar had only a short search, and the nanocube none: its one mesh is run at each order.
    """

    miss: float = 0.01
    """Both solvers start from a guess that is off by this share of ω."""

    @property
    def guess(self) -> complex:
        return (1 + self.miss) * self.reference

    @property
    def multiplet(self) -> int:
        """The modes of the multiplet that the case's symmetry holds."""
        return 3 if self.keys.get("symmetry") == "none" else 1

    @property
    def request(self) -> dict[str, Any]:
        """A window five times as wide as the guess is off. Only the peer is told Im ω."""
        return {"window": tuple(self.guess.real * (1 + x * self.miss) for x in (-2.5, 2.5)), **self.keys}

    @property
    def problem(self) -> Problem:
        """What the peer is given."""

        def medium(material: Material) -> Medium:
            poles = [[pole.plasma, pole.damping, pole.resonance] for pole in material.poles]
            return Medium(float(material.eps_tensor[0, 0]), poles)

        stack, scale = self.resonator.background, self.resonator.scene.shapes[0].half_size[0]
        solids = []
        for body in self.resonator.bodies.values():
            (low, high), rounding = (
                body.shape.bounds[:, 2] / scale,
                getattr(body.shape, "rounding", 0) / scale,
            )
            solids.append(
                Solid(type(body.shape).__name__.lower(), low, high, rounding, medium(body.material))
            )
        slabs, interfaces = [medium(x) for x in stack.materials], [z / scale for z in stack.interfaces]
        wavenumber, m, parity = self.resonator.wavenumber_per_ev * scale, *map(self.keys.get, ("m", "parity"))
        problem = Problem(solids, slabs, interfaces, wavenumber, self.guess, m, parity, self.multiplet)
        if lattice := self.resonator.lattice:
            return problem._replace(period=lattice.lengths[0] / scale, bloch=self.keys["bloch"][0])
        return problem


def _device(name: str) -> Resonator:
    return parse_case(devices()[name]["case"]).resonator


def _tunings(*rows: tuple[Any, ...]) -> tuple[Tuning, ...]:
    return tuple(Tuning(*row) for row in rows)


_SILICON, _SILVER = Material(12.96), Material(1.0, [Pole(9.0, 0.021)])
_GOLD = Material(6.0, [Pole(8.671194, 0.04), Pole(3.674235, 0.88, 3.01)])
_MIRROR = Background(layers=[Layer(Material(2.25), 50)], substrate=_GOLD)

# Mie poles for the spheres. The others are from converged NGSolve models: see tests/regression.
_BALL = Resonator(Sphere(200), _SILICON), 0.821245722 - 0.03348368j, 1e-8
_DROP = Resonator(Sphere(50), _SILVER), 3.31218663 - 0.763058671j, 1e-8
_ROD = Resonator(Cylinder(200, 400), _SILICON), 0.736312 - 0.031751j, 1e-5
_BELL = (
    Resonator(Dumbbell(600, 600, 500, center=(0, 0, 250)), _SILICON, background=_MIRROR),
    1.00340409 - 0.00930494j,
    1e-5,
)
_CUBE = Resonator(Box((100, 100, 100), 30), _SILVER), 2.9085485 - 0.7521008j, 6e-5
_PILLAR = _device("micropillar"), 1.312853416 - 0.0001092747j, 6e-5
# QNMEig's value, from the tutorial of MAN. The peer at order 3 differs from it by this uncertainty.
_NANOCUBE = _device("nanocube"), 1.862373877 - 0.04333766179j, 1.7e-3
_SLITS = gratings.CASES["slit grating"][0], gratings.REFERENCES["slit grating"], gratings.UNCERTAINTY
_COARSE, _FINE = (3, 0.45, 2, 0.4, 6, 0.4 + 1j), (4, 0.6, 2.5, 0.4, 7, 0.3 + 1j)

# min_q is the default of 2. The cubes lie below that, and the pillar takes the 500 of its device.
CASES = {
    "silicon sphere": Case(
        *_BALL,
        {"m": 1},
        (1e-2, 1e-3, 1e-4, 1e-6),
        _tunings(
            (4, 0.6, 3.3, 0.4, 3, 0.8 + 1.7j),
            (5, 1.0, 1, 0.5, 3, 1 + 2j),
            (6, 0.4, 1.3, 0.9, 5.5, 1 + 2j),
            (7, 0.4, 1.1, 0.4, 5.5, 1 + 2j),
        ),
    ),
    "silicon rod": Case(
        *_ROD,
        {"m": 1},
        (1e-2, 1e-3, 1e-4),
        _tunings(
            (3, 0.8, 1.2, 0.3, 2.8, 0.9 + 2.7j, 2),
            (4, 0.7, 1.0, 0.5, 3.4, 1.4 + 2.1j, 1),
            (4, 0.8, 0.7, 0.3, 3.4, 0.9 + 2.2j, 3),
        ),
    ),
    "silver sphere": Case(
        *_DROP,
        {"m": 1},
        (1e-3, 1e-4, 1e-5),
        _tunings(
            (5, 0.7, 1, 0.5, 3, 1 + 2j),
            (5, 0.7, 1.5, 0.5, 7, 0.3 + 1.1j),
            (6, 0.7, 1.5, 0.5, 8, 0.3 + 1.2j),
            (7, 0.7, 1.3, 0.5, 9, 0.3 + 1.2j),
        ),
    ),
    "dumbbell": Case(
        *_BELL,
        {"m": 0, "parity": "TE"},
        (1e-2, 1e-3, 1e-4),
        _tunings(
            (4, 0.7, 1.3, 0.5, 0.8, 1.7 + 2.2j),
            (6, 1.0, 1.1, 0.5, 1.7, 1.4 + 2j),
            (6, 0.5, 0.7, 0.5, 1.7, 1.8 + 2j),
        ),
    ),
    "silicon sphere, octant": Case(
        *_BALL,
        {"model": "3d", "parity": "x+ y- z-"},
        (1e-2, 1e-3, 1e-4, 1e-5),
        _tunings(
            (4, 0.7, 1.8, 0.5, 2, 1 + 3j),
            (4, 0.5, 1.5, 0.5, 2, 1 + 3.2j),
            (5, 0.7, 1.6, 0.5, 2, 1 + 3j),
            (6, 0.5, 1.8, 0.6, 2, 0.4 + 3j),
        ),
    ),
    "silver cube, octant": Case(
        *_CUBE,
        {"parity": "x+ y+ z-", "min_q": 1.5},
        (1e-2, 1e-3, 1e-4),
        _tunings(_COARSE, _FINE, (4, 0.4, 2, 0.4, 7, 0.3 + 1j)),
    ),
    "silicon sphere, whole": Case(
        *_BALL,
        {"model": "3d", "symmetry": "none"},
        (1e-2, 1e-3, 1e-4),
        _tunings(
            (4, 1, 2, 0.7, 2, 0.6 + 2.5j),
            (5, 1, 2, 0.5, 2, 1 + 3j),
            (5, 1, 2, 0.8, 2, 0.4 + 3j),
            (6, 0.6, 1.8, 0.7, 2, 0.4 + 3j),
        ),
    ),
    "silver cube, whole": Case(
        *_CUBE, {"symmetry": "none", "min_q": 1.5}, (1e-2, 1e-3, 1e-4), _tunings(_COARSE, _FINE)
    ),
    "micropillar": Case(
        *_PILLAR,
        {"m": 1, "min_q": 500},
        (1e-2, 1e-3, 1e-4),
        _tunings(
            *((order, size, 0.3, 0.3, 0.5, 1 + 1.5j) for order, size in [(3, 0.12), (3, 0.08), (4, 0.1)])
        ),
        # At 1% the guess would be nearer to other modes.
        miss=1e-3,
    ),
    "slit grating": Case(
        *_SLITS,
        {"bloch": [0.2], "parity": "Hy z-"},
        (1e-2, 1e-3, 1e-4, 1e-5, 1e-6),
        _tunings(
            (3, 1.0, 1.5, 1.0, 5.7, 2 + 1.2j, 1),
            (4, 0.4, 2.3, 0.7, 4.9, 1.9 + 1.4j, 2),
            (5, 0.4, 1.8, 2.1, 6.5, 1.6 + 0.9j, 3),
            (6, 0.7, 1.3, 3.8, 3.5, 1.8 + 1.1j, 4),
            (7, 0.9, 1.0, 2.2, 4.9, 2.3 + 1.3j, 5),
        ),
    ),
    "nanocube": Case(
        *_NANOCUBE,
        {"parity": "x- y+"},
        (1e-2, 1e-3, 1e-4),
        _tunings(*((order, 0.5, 4, 2, 5, 1 + 2j) for order in (2, 3, 4))),
    ),
}
