"""The currents of a field on a few Chebyshev grids, which send out the same waves as the true ones.

The moments are P = Δε E dV and, if any is not zero, M = Δμ H dV. No grid crosses an interface, where the
waves have kinks.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, Protocol

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import j0, j1, jv

from geometry.arrays import ComplexArray, RealArray
from geometry.scene.domain import Domain
from qnm_fem.fem.formulations import Formulation, Quantity
from qnm_fem.fem.space import batches
from qnm_fem.fields.layer_waves import Layers

# Interpolation starts to converge at 0.5 nodes for each radian of the wave. These are choices beyond that.
_NODES_PER_RADIAN = 0.7
_SPARE_NODES = 8
_MOST_DECAY = 60
"""Nepers across a grid in a metal. Beyond it a wave is felt only at the surface, where the nodes crowd."""
_FLAT = 1e-7  # in radians: a grid that is no longer than this has one node
_VALUES_AT_ONCE = 2_000_000  # bounds the memory, and changes no result
_KINDS: tuple[Quantity, ...] = ("field", "curl")


class Grid(Protocol):
    @property
    def z(self) -> RealArray: ...

    def harmonics(self, k: float) -> int:
        """The highest n of cos nφ and sin nφ in the overlaps with waves of this horizontal wavenumber."""
        ...

    def overlaps(self, k: Any, phi: RealArray, waves: ComplexArray) -> ComplexArray:
        """Σ (P, M)·wave exp(−i k x′), shape (kinds, n, azimuths), where x′ points along φ from the centre.

        `k` has shape (n), `phi` (n, azimuths), and `waves` (kinds, n, heights, 6) in the turned axes.
        """
        ...


@dataclass(frozen=True, eq=False)
class Block:
    """Point dipoles. x and y count from the centre."""

    x: RealArray
    y: RealArray
    z: RealArray
    moments: ComplexArray
    """Shape (x, y, z, 3 or 6)."""

    def harmonics(self, k: float) -> int:
        size = k * np.hypot(np.abs(self.x).max(), np.abs(self.y).max())
        return int(size + 3 * np.cbrt(size)) + 2

    def overlaps(self, k: Any, phi: RealArray, waves: ComplexArray) -> ComplexArray:
        waves, (cos, sin) = waves[..., : self.moments.shape[-1]], (np.cos(phi), np.sin(phi))
        x, y, z = np.moveaxis(waves.reshape(*waves.shape[:2], -1, 3), -1, 0)
        # The factors of cos φ, sin φ and 1 in the Cartesian components of the waves.
        parts = np.stack([np.stack(each, -1) for each in ((x, y, 0 * z), (-y, x, 0 * z), (0 * x, 0 * y, z))])
        values = np.empty((len(waves), *phi.shape), dtype=complex)
        sizes = self.moments.shape[:2]
        for batch in batches(
            np.arange(len(k)), _VALUES_AT_ONCE // (6 * sizes[0] * (sizes[1] + phi.shape[1]))
        ):
            sheets = parts[:, :, batch].reshape(3, len(waves), len(batch), -1)
            sheets = (sheets @ self.moments.reshape(np.prod(sizes), -1).T).reshape(*sheets.shape[:3], *sizes)
            along_x, along_y = (
                np.exp(-1j * (k[batch, None] * share[batch])[..., None] * nodes)
                for share, nodes in ((cos, self.x), (sin, self.y))
            )
            sums = ((along_x @ sheets) * along_y).sum(axis=-1)
            values[:, batch] = cos[batch] * sums[0] + sin[batch] * sums[1] + sums[2]
        return values


@dataclass(frozen=True, eq=False)
class Rings:
    """Rings of dipoles of one azimuthal order about the centre, in the components of `Azimuthal`."""

    r: RealArray
    z: RealArray
    moments: ComplexArray
    """Shape (r, z, 3 or 6)."""
    m: int
    turned: bool
    sense: int = 0
    """Of rings that circulate."""

    def harmonics(self, k: float) -> int:
        return self.m

    def overlaps(self, k: Any, phi: RealArray, waves: ComplexArray) -> ComplexArray:
        """The mean of exp(inφ − ia cos φ) is (−i)ⁿ J_n(a)."""
        m, argument = self.m, np.outer(k, self.r)
        below, level, above = ((-1j) ** (n % 4) * bessel(n, argument) for n in (abs(m - 1), m, m + 1))
        mean, half = (below + above) / 2, (below - above) / 2
        values = np.zeros((len(waves), *phi.shape), dtype=complex)
        for kind in range(self.moments.shape[-1] // 3):
            radial, around, upright = np.moveaxis(self.moments[..., 3 * kind : 3 * kind + 3], -1, 0)
            # A curl is a field that is turned by another 90°/m, with the other sign of its φ component.
            around = -around if kind and (m or self.sense) else around
            angle = m * phi - (self.turned + kind) * np.pi / 2
            even, odd = (np.cos(angle), np.sin(angle)) if m else (1, 1)
            if self.sense:
                even = np.exp(1j * self.sense * angle) / np.sqrt(2 if m else 1)
                odd = -1j * self.sense * even
            turned = np.stack(
                [mean @ radial - half @ around, mean @ around - half @ radial, level @ upright], -1
            )
            x, y, z = np.moveaxis((waves[..., 3 * kind : 3 * kind + 3] * turned).sum(axis=2), -1, 0)
            values += (x + z)[..., None] * even + y[..., None] * odd
        # For m > 0 the measure holds the mean of cos² mφ.
        return (2 if m else 1) * values


def bessel(order: int, argument: Any) -> Any:
    """J_n, by the faster functions where there are some."""
    return (j0, j1)[order](argument) if order < 2 and np.isrealobj(argument) else jv(order, argument)


def _interpolation(x: RealArray, wavenumber: float, spare: int = 0) -> tuple[RealArray, Any]:
    """Nodes over the range of x, and the function that gives their Lagrange polynomials (points, nodes)."""
    centre, half = (x.max() + x.min()) / 2, np.ptp(x) / 2
    if (radians := 2 * half * wavenumber) < _FLAT:
        return np.array([centre]), lambda at: np.ones((len(at), 1))
    count = int(_NODES_PER_RADIAN * radians) + _SPARE_NODES + spare
    nodes = chebyshev.chebpts1(count)
    to_lagrange = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
    return (
        centre + half * nodes,
        lambda at: chebyshev.chebvander((at - centre) / half, count - 1) @ to_lagrange,
    )


def _compressed(
    x: RealArray, moments: ComplexArray, along: float, across: float, spare: int
) -> tuple[Any, Any]:
    """The nodes along each axis of a mesh, and the moments on their grid."""
    rules = [*(_interpolation(axis, along, spare) for axis in x.T[:-1]), _interpolation(x[:, -1], across)]
    nodes = [each for each, _ in rules]
    sizes, total = [len(each) for each in nodes], 0.0
    for batch in batches(np.arange(len(x)), _VALUES_AT_ONCE // (int(np.prod(sizes[:-1])) + 12 * sizes[-1])):
        first, *middle, last = (rule(axis) for (_, rule), axis in zip(rules, x[batch].T, strict=True))
        spread = (first[:, :, None] * middle[0][:, None]).reshape(len(batch), -1) if middle else first
        total += spread.T @ (last[:, :, None] * moments[batch].view(float)[:, None]).reshape(len(batch), -1)
    return nodes, np.asarray(total).view(complex).reshape(*sizes, -1)


def grids_of(
    x: RealArray,
    moments: ComplexArray,
    formulation: Formulation,
    domain: Domain,
    turned: bool,
    layers: Layers,
    reach: float,
) -> Iterator[Grid]:
    """For moments (n, 3 or 6) at points of a class's mesh, and waves up to the effective index `reach`."""
    k, slabs, m = abs(layers.wavenumber), layers.slabs_at(x[:, -1]), formulation.m
    ends = np.array([0, reach])
    steepest = k * np.abs([layers.vertical(kind, ends) for kind in ("s", "p")]).max(axis=(0, 1))  # type: ignore[arg-type]
    radiates = moments.any(axis=1)
    for slab in np.unique(slabs[radiates]):
        own = radiates & (slabs == slab)
        across = steepest[slab]
        if (layers.eps[slab] * layers.mu[slab]).real.max() < 0:
            across = min(across, _MOST_DECAY / max(np.ptp(x[own, -1]), _FLAT / k))
        # A high order m radiates through a barrier, and so little that it needs more digits.
        nodes, values = _compressed(x[own], moments[own], k * reach, across, (m or 0) // 2)
        if m is not None:
            yield Rings(nodes[0], nodes[1], values, m, turned, formulation.sense)
        else:
            yield from _mirror_images(nodes, values, formulation, domain)


def _mirror_images(nodes: Any, moments: Any, formulation: Formulation, domain: Domain) -> Iterator[Block]:
    if formulation.dimension == 2:
        nodes, moments = [nodes[0], np.array([domain.center[1]]), nodes[1]], moments[:, None]
    flips = list(product(*([1, -1] if axis in domain.mirrors else [1] for axis in range(3))))
    for flip in flips:
        inside = np.add(domain.center, np.multiply(flip, domain.radius))[None]
        signs = np.concatenate([formulation.unfold(kind, domain, inside)[0].diagonal() for kind in _KINDS])
        x, y, z = (sign * (axis - at) for sign, axis, at in zip(flip, nodes, domain.center, strict=True))
        yield Block(x, y, z + domain.center[2], moments * signs[: moments.shape[-1]] / len(flips))
