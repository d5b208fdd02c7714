"""What the search of one class leaves out: the ranges of endless series, and what it could not finish."""

import math
from dataclasses import replace
from functools import lru_cache

from geometry.mesh.grading import sharp_vertices
from qnm_fem.fem.formulations import Formulation
from qnm_fem.modes.series import Series
from qnm_fem.problem.diffraction import anomalies, wavevector_of
from qnm_fem.refinement.levels import Plan
from qnm_fem.refinement.series import (
    BULK,
    EDGE,
    FLAT,
    Limit,
    described,
    edge_pile_up,
    hyperbolic_bands,
    limits,
    pile_up_of,
)
from qnm_fem.solvers.window_search import FrequencyRegion, PileUp, Spectrum

_KINKS = (125.0, 100.0, 85.0, 55.0, 35.0)
"""The angles, in degrees, by which a surface is tested for a kink. A blunter one is like a smooth surface."""
_KINK_SLACK = 5.0
_NEAR_ANOMALY = 0.3
"""Beyond the margin of any search."""


def _edge_contrast(plan: Plan, limit: Limit) -> float:
    """A wedge of angle α has no modes while −ε/ε_bg lies within (2π − α)/α of 1. This is 1 with no wedge."""
    mesh, materials = plan.base_mesh(plan.levels[0]), plan.resonator.materials
    is_metal = [
        i in limit.regions and x.principal(limit.energy).real.max() < 0 for i, x in enumerate(materials)
    ]
    sides = [int(x) for x in is_metal]
    for kink in _KINKS:
        if len(sharp_vertices(mesh, sides, max(math.radians(kink), plan.resonator.scene.crease))):
            return (180 + kink + _KINK_SLACK) / (180 - kink - _KINK_SLACK)
    return 1.0


@lru_cache(maxsize=1)
def ranges_of(plan: Plan) -> list[tuple[Limit, PileUp]]:
    found = []
    for limit in limits(plan.resonator):
        contrast = _edge_contrast(plan, limit) if limit.kind != BULK and plan.has_edges else 1.0
        if contrast > 1:
            found.append((limit._replace(kind=EDGE), edge_pile_up(limit, contrast)))
        else:
            found.append((limit, pile_up_of(limit, plan.region)))
    return [*found, *hyperbolic_bands(plan.resonator, plan.request.ky)]


def _has_series(formulation: Formulation, limit: Limit) -> bool:
    if (polarization := formulation.symmetry.polarization) in ("Ey", "Hy") and limit.sides:
        return polarization in limit.on_wires
    # A field that is parallel to every surface leaves no charge on them.
    return limit.kind == BULK or formulation.has_gradients


class Unsearched:
    def __init__(self, plan: Plan, formulation: Formulation, window: FrequencyRegion) -> None:
        own = [x for x in ranges_of(plan) if _has_series(formulation, x[0])]
        self.limits, self.pile_ups = [limit for limit, _ in own], [pile_up for _, pile_up in own]
        self.flat_limits = [x.energy for x in limits(plan.resonator) if x.kind == FLAT]
        # The PML's modes that start from a Rayleigh anomaly hardly move near it either.
        near, wavevector = plan.region.widened(_NEAR_ANOMALY), wavevector_of(plan.resonator, plan.request)
        self.flat_limits += [x.energy_ev for x in anomalies(plan.resonator, wavevector, near.low, near.high)]
        self._plan = plan
        self.window, self._close_up = window, plan.sides.close_up
        self.missed: list[FrequencyRegion] = []

    def limits_with_strays(self, is_refined: bool) -> list[complex]:
        """The limits beside which a rough mode with a large error is one of the mesh.

        In 3D a true plasmon may look so too, and in the plane it may until it has been refined once. On
        biased wires the strays are too many to wait for that.
        """
        resonator = self._plan.resonator
        if resonator.scene.is_planar and any(
            x.is_gyrotropic and x.is_dispersive for x in resonator.materials
        ):
            return [x.energy for x in self.limits]
        is_resolved = is_refined and self._plan.domain.coordinates.dimension == 2
        return [x.energy for x in self.limits if is_resolved and x.sides]

    def widened(self, margin: float) -> FrequencyRegion:
        """The window with a margin, which ends well short of a series that lies beside it."""
        margin = min(margin, self._close_up or margin)
        window, wide = self.window, self.window.widened(margin)
        # The error of a small loss is mostly a share of that loss.
        wide = replace(wide, most_loss=min(wide.most_loss, 2 * window.most_loss + margin / 20))
        for pile_up in self.pile_ups:
            if pile_up.region.meets(wide) and not pile_up.region.meets(window):
                limit = pile_up.limit
                if limit.real < window.low:
                    wide = replace(wide, low=max(wide.low, 0.75 * window.low + 0.25 * limit.real))
                elif limit.real > window.high:
                    wide = replace(wide, high=min(wide.high, 0.75 * window.high + 0.25 * limit.real))
        return wide

    def update(self, found: Spectrum) -> None:
        self.pile_ups = found.pile_ups
        self.missed = [part for part in found.missed if part.meets(self.window)]

    @property
    def series(self) -> list[Series]:
        """Those that reach into the window."""
        pairs = zip(self.limits, self.pile_ups, strict=True)
        return [described(limit, pile_up) for limit, pile_up in pairs if pile_up.region.meets(self.window)]
