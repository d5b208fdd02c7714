"""Where a resonator's modes pile up without end, and the narrow range around each such limit."""

from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from geometry.arrays import ComplexArray
from geometry.scene.lattice import ROUNDING
from qnm_fem.fem.symmetry_classes import media as media_of
from qnm_fem.materials.law import Scalar
from qnm_fem.materials.model import Material
from qnm_fem.modes.series import Series
from qnm_fem.problem.resonator import Resonator
from qnm_fem.refinement.length_scales import neighbours
from qnm_fem.solvers.window_search import FrequencyRegion, PileUp

PLASMONS, FLAT, BULK, EDGE = (
    "surface plasmons",
    "plasmons of a flat layer",
    "bulk modes",
    "modes of a sharp edge",
)
HYPERBOLIC = "modes of a hyperbolic medium"
_LAST_CONTRAST = 1.29
"""A small sphere's plasmon of degree l lies at ε = −(l + 1)/l ε_bg. This is between l = 3 and l = 4."""
_LAST_BULK_PHASE = 6.1
"""A small sphere's bulk modes lie at n k a = 3.1, 4.5, 5.8, 6.3 and so on. This keeps the first three."""
_LAST_BULK_INDEX = 1.5
"""Times the index without the pole. A choice, which keeps the range narrow for a large body too."""
_WIDEST = 0.1
"""Of the limit's frequency, on each side. A broad pole would claim a whole window otherwise."""
_BAND_MARGIN = 0.05 + 0.5j
"""Of the width of a hyperbolic band, beside it and below it. A choice, for few discs around it."""
_KEPT_CLEAR = 0.4
"""A window that stays this share of the range away from a limit is searched whole: on a sphere, to l = 9."""


class Limit(NamedTuple):
    energy: complex
    kind: str
    cause: str
    last: complex
    """About the energy of the last member that is listed."""
    regions: tuple[int, ...]
    """The regions of the scene whose materials cause it."""
    sides: tuple[Scalar, ...] = ()
    """The two laws that are opposite there, if it is a limit of plasmons."""
    on_wires: tuple[str, ...] = ("Ey", "Hy")
    """The polarisations of wires that have the series."""

    @property
    def reach(self) -> float:
        offset = self.last - self.energy
        return min(max(abs(offset.real), abs(offset.imag)), _WIDEST * self.energy.real)


def _name(material: Material) -> str:
    return material.name or "a material"


def _nearest(roots: ComplexArray, energy: complex) -> complex:
    return min(map(complex, roots), key=lambda root: abs(root - energy), default=energy * 0.99)


def _where_ratio(first: Scalar, second: Scalar, contrast: float) -> ComplexArray:
    """The energies at which the first is −`contrast` times the second."""
    return first.opposite(
        Scalar(contrast * second.constant, tuple(x.times(contrast) for x in second.oscillators))
    )


def _bulk_limits(resonator: Resonator) -> Iterator[Limit]:
    scene, materials = resonator.scene, resonator.materials
    for material in dict.fromkeys(x for x in materials if x.is_dispersive):
        regions = tuple(i for i, other in enumerate(materials) if other == material)
        size = max(min(scene.shapes[i].half_size) if i < len(scene.shapes) else scene.size for i in regions)
        for name, law in material.laws.items():
            cause = f"the {name} of {_name(material)} has a pole"
            for energy in law.poles().tolist():
                own = max(law.along_axes, key=lambda x: abs(_value(x, energy * (1 + 1e-6))))
                rest = Scalar(own.constant, tuple(x for x in own.oscillators if energy not in x.roots))
                phase = abs(energy) * resonator.wavenumber_per_ev * size
                index = _LAST_BULK_INDEX * abs(_value(rest, energy)) ** 0.5 + _LAST_BULK_PHASE / phase
                last = _nearest(own._replace(constant=own.constant - index**2).zeros(), energy)
                yield Limit(energy, BULK, cause, last, regions)
            turning = [x for x in law.along_axes if any(np.imag(each.rate) for each in x.oscillators)]
            # A wave across the bias sees 2ab / (a + b) of the two circular laws, which has poles of its own.
            for energy in _where_ratio(turning[0], turning[1], 1.0).tolist() if len(turning) == 2 else ():
                phase = abs(energy) * resonator.wavenumber_per_ev * size
                index = _LAST_BULK_INDEX * abs(turning[0].constant) ** 0.5 + _LAST_BULK_PHASE / phase
                contrast = 1 + 2 * abs(_value(turning[0], energy)) / index**2
                last = _nearest(_where_ratio(turning[0], turning[1], contrast), energy)
                cause = f"the {name} of {_name(material)} vanishes across its bias"
                yield Limit(energy, BULK, cause, last, regions)


def _value(law: Scalar, energy: complex) -> complex:
    return law.constant + sum(x.at(energy) for x in law.oscillators)


def _plasmon_limits(resonator: Resonator) -> Iterator[Limit]:
    materials, media, bodies = resonator.materials, media_of(resonator), len(resonator.bodies)
    pairs: dict[frozenset[int], list[tuple[int, int]]] = {}
    for i, j in neighbours(resonator):
        if media[i] != media[j] and not (materials[i].perfect_conductor or materials[j].perfect_conductor):
            pairs.setdefault(frozenset((media[i], media[j])), []).append((i, j))
    for touching in pairs.values():
        first, second = (materials[i] for i in touching[0])
        kind = FLAT if any(min(pair) >= bodies for pair in touching) else PLASMONS
        regions = tuple(sorted({i for pair in touching for i in pair}))
        for name, law in first.laws.items():
            cause = f"the {name[:-1]}ies of {_name(first)} and {_name(second)} are opposite"
            for sides in product(law.along_axes, second.laws[name].along_axes):
                # Only a field across the wires leaves charges, electric or magnetic, on their surface.
                projectors = law.along_axes[sides[0]], second.laws[name].along_axes[sides[1]]
                is_across = all(abs(x.trace() - x[1, 1]) > ROUNDING for x in projectors)
                on_wires = ("Hy" if name == "permittivity" else "Ey",) * is_across
                for energy in _where_ratio(*sides, 1.0).tolist():
                    # A particle's plasmons lie on one side of the limit, and a void's on the other.
                    ends = [_where_ratio(*sides, x) for x in (_LAST_CONTRAST, 1 / _LAST_CONTRAST)]
                    last = _nearest(np.concatenate(ends), energy)
                    yield Limit(energy, kind, cause, last, regions, sides, on_wires)


def limits(resonator: Resonator) -> list[Limit]:
    """The energies at which infinitely many modes gather."""
    return [*_bulk_limits(resonator), *_plasmon_limits(resonator)]


def pile_up_of(limit: Limit, window: FrequencyRegion) -> PileUp:
    """The range that a search of the window leaves out."""
    outside = window.distance(limit.energy)
    reach = min(limit.reach, 0.9 * outside) if outside > _KEPT_CLEAR * limit.reach else limit.reach
    return PileUp.around(limit.energy, reach)


def edge_pile_up(limit: Limit, contrast: float) -> PileUp:
    """The range in which an edge has no modes, since ε lies within a factor `contrast` of the limit's."""
    first, second = limit.sides
    ends = [limit.energy]
    for sign in (1, -1):
        energy = limit.energy
        for step in np.geomspace(1, contrast, 6)[1:]:
            ends.append(energy := _nearest(_where_ratio(first, second, step**sign), energy))
    return PileUp.along(limit.energy, np.array(ends), 0.3 * limit.reach * (1 + 1j))


def hyperbolic_bands(resonator: Resonator, ky: float | None = None) -> Iterator[tuple[Limit, PileUp]]:
    """Where ε has both signs, waves of any shortness travel, so the modes are dense all along the band."""
    for material in dict.fromkeys(x for x in resonator.materials if x.is_dispersive and not x.is_isotropic):
        law = material.eps_law
        is_along_wires = resonator.scene.is_planar and not ky and material.is_kept_by(np.diag([1.0, -1, 1]))
        if (
            material.magnetoplasma
            and is_along_wires
            and isinstance(material.eps, float)
            and not material.poles
        ):
            continue  # Waves run across its bias, where it is the same in all directions.
        ends = sorted([*law.poles().tolist(), *law.zeros().tolist()], key=lambda energy: energy.real)
        # The band of a Drude pole starts at zero.
        for low, high in pairwise([complex(0, end.imag) for end in ends[:1]] + ends):
            middle, margin = (low + high) / 2, _BAND_MARGIN * (high.real - low.real)
            if high.real > low.real and np.ptp(np.sign(law.principal(middle).real)):
                cause = f"the permittivity of {_name(material)} has both signs"
                yield (
                    Limit(middle, HYPERBOLIC, cause, high, ()),
                    PileUp.along(middle, np.array([low, high]), margin),
                )


def described(limit: Limit, pile_up: PileUp) -> Series:
    region = pile_up.region
    depths = float(region.corners.imag.min()), float(region.corners.imag.max())
    return Series(limit.kind, limit.cause, limit.energy, (region.low, region.high), depths)
