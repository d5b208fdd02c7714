"""Where a resonator's modes pile up without end, and the narrow range around each such limit."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from qnm_fem.fem.symmetry_classes import media as media_of
from qnm_fem.materials.model import Material, energies_where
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
_LAST_CONTRAST = 1.29
"""A small sphere's plasmon of degree l lies at ε = −(l + 1)/l ε_bg. This is between l = 3 and l = 4."""
_LAST_BULK_PHASE = 6.1
"""A small sphere's bulk modes lie at n k a = 3.1, 4.5, 5.8, 6.3 and so on. This keeps the first three."""
_LAST_BULK_INDEX = 1.5
"""Times the index without the pole. A choice, which keeps the range narrow for a large body too."""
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

    @property
    def reach(self) -> float:
        offset = self.last - self.energy
        return max(abs(offset.real), abs(offset.imag))


def _name(material: Material) -> str:
    return material.name or "a material"


def _nearest(roots: Sequence[complex] | np.ndarray, energy: complex) -> complex:
    return min(map(complex, roots), key=lambda root: abs(root - energy), default=energy * 0.99)


def _where_ratio(first: Material, second: Material, contrast: float) -> np.ndarray:
    """The energies at which ε of the first is −`contrast` times ε of the second."""
    constant = np.trace(first.eps_tensor + contrast * second.eps_tensor) / 3
    scaled = [type(x)(x.plasma * contrast**0.5, x.damping, x.resonance) for x in second.poles]
    return energies_where(constant, [*first.poles, *scaled])


def _bulk_limits(resonator: Resonator) -> Iterator[Limit]:
    scene, materials = resonator.scene, resonator.materials
    for material in dict.fromkeys(materials):
        regions = tuple(i for i, other in enumerate(materials) if other == material)
        size = max(min(scene.shapes[i].half_size) if i < len(scene.shapes) else scene.size for i in regions)
        constant = np.trace(material.eps_tensor) / 3
        for pole in material.poles:
            if pole.resonance > pole.damping / 2:
                energy = complex(np.sqrt(pole.resonance**2 - pole.damping**2 / 4), -pole.damping / 2)
                rest = constant + sum(
                    x.plasma**2 / x.denominator(energy) for x in material.poles if x != pole
                )
                phase = abs(energy) * resonator.wavenumber_per_ev * size
                index = _LAST_BULK_INDEX * abs(rest) ** 0.5 + _LAST_BULK_PHASE / phase
                last = _nearest(energies_where(constant - index**2, material.poles), energy)
                yield Limit(energy, BULK, f"the permittivity of {_name(material)} has a pole", last, regions)


def _plasmon_limits(resonator: Resonator) -> Iterator[Limit]:
    materials, media, bodies = resonator.materials, media_of(resonator), len(resonator.bodies)
    pairs: dict[frozenset[int], list[tuple[int, int]]] = {}
    for i, j in neighbours(resonator):
        if media[i] != media[j] and (materials[i].poles or materials[j].poles):
            pairs.setdefault(frozenset((media[i], media[j])), []).append((i, j))
    for touching in pairs.values():
        first, second = (materials[i] for i in touching[0])
        kind = FLAT if any(min(pair) >= bodies for pair in touching) else PLASMONS
        cause = f"the permittivities of {_name(first)} and {_name(second)} are opposite"
        regions = tuple(sorted({i for pair in touching for i in pair}))
        for energy in _where_ratio(first, second, 1.0).tolist():
            # A particle's plasmons lie on one side of the limit, and a void's on the other.
            ends = (
                _nearest(_where_ratio(first, second, x), energy) for x in (_LAST_CONTRAST, 1 / _LAST_CONTRAST)
            )
            yield Limit(energy, kind, cause, _nearest(list(ends), energy), regions)


def limits(resonator: Resonator) -> list[Limit]:
    """The energies at which infinitely many modes gather."""
    return [*_bulk_limits(resonator), *_plasmon_limits(resonator)]


def pile_up_of(limit: Limit, window: FrequencyRegion) -> PileUp:
    """The range that a search of the window leaves out."""
    outside = window.distance(limit.energy)
    reach = min(limit.reach, 0.9 * outside) if outside > _KEPT_CLEAR * limit.reach else limit.reach
    return PileUp.around(limit.energy, reach)


def edge_pile_up(resonator: Resonator, limit: Limit, contrast: float) -> PileUp:
    """The range in which an edge has no modes, since ε lies within a factor `contrast` of the limit's."""
    media = media_of(resonator)
    first, second = next(
        (resonator.materials[i], resonator.materials[j])
        for i, j in combinations(limit.regions, 2)
        if media[i] != media[j]
    )
    ends = [limit.energy]
    for sign in (1, -1):
        energy = limit.energy
        for step in np.geomspace(1, contrast, 6)[1:]:
            ends.append(energy := _nearest(_where_ratio(first, second, step**sign), energy))
    band, margin = np.array(ends), 0.3 * limit.reach * (1 + 1j)
    low, high = (complex(f(band.real), f(band.imag)) for f in (np.min, np.max))
    return PileUp(limit.energy, low - margin, high + margin)


def described(limit: Limit, pile_up: PileUp) -> Series:
    low, high = pile_up.low, pile_up.high
    return Series(limit.kind, limit.cause, limit.energy, (low.real, high.real), (low.imag, high.imag))
