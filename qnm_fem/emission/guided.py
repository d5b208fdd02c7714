"""The slab modes and surface plasmons of the layers at a real frequency, be they bound or leaky.

In the terms of `layer_waves`, a wave of effective index q solves (u′/α)′ + η u = q² u / α_z. That is linear
in q², so spectral elements along z give all waves at once, however close two of them lie. The transparent
half spaces are stretched by exp(iπ/4), in which both bound and leaky waves decay.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

from geometry.arrays import ComplexArray, IntArray, RealArray
from qnm_fem.fields.layer_waves import DOWN, POLARIZATIONS, UP, Layers, Polarization

# The discretisation is a choice, which gives the indices of the tests to 1e-7.
_ORDER = 7
_RADIANS_PER_ELEMENT = 3.0
_GROWTH = 2.5
_DEPTH = 3000.0
"""Of a transparent half space, in c/ω. It holds a wave whose index exceeds its own by about 1e-5."""
_SKIN_DEPTHS = 20.0
_CONDUCTOR = 1e5
"""Beyond this |ε| a metal is a wall. Its surface wave is then grazing light, and part of the pattern."""
_MISMATCH = 1e-2
"""Of v at the ends of the elements. The waves of the stretch and those that are not resolved have about 1."""
_MOST_DAMPING = 0.2
"""Im q / Re q. A convention: a wave that loses 92% of its power in a wavelength is part of the near field."""
_HIGHEST_INDEX = 100.0
"""A hyperbolic layer guides an endless series of ever slower waves. A choice of where to end it."""
TRAPPED = 1e-6
"""A convention: below this Im q a leaky wave travels 80,000 wavelengths, leaves any sample, and is guided."""

_NODES = np.concatenate([[-1], legendre.Legendre.basis(_ORDER).deriv().roots().real, [1]])
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, _ORDER))
_POINTS, _WEIGHTS = legendre.leggauss(_ORDER + 1)


def _shapes(t: RealArray) -> tuple[RealArray, RealArray]:
    """The shape functions and their slopes (points, functions), where t rises from −1 to 1 as z falls."""
    return legendre.legval(t, _TO_SERIES).T, legendre.legval(t, legendre.legder(_TO_SERIES)).T


class Elements(NamedTuple):
    """From the top down."""

    slabs: IntArray
    lengths: ComplexArray

    @property
    def dofs(self) -> IntArray:
        return _ORDER * np.arange(len(self.slabs))[:, None] + np.arange(_ORDER + 1)


@dataclass(frozen=True, eq=False)
class SlabMode:
    layers: Layers
    polarization: Polarization
    index: complex
    elements: Elements
    values: ComplexArray
    """u at the nodes of each element, such that ∫ q u² / α_z dz = 1: it carries a unit of power."""
    absorbed: RealArray
    """What each slab takes of that power, per c/ω of the way."""
    leaked: float
    """The same for the transparent half spaces."""

    @property
    def damping(self) -> float:
        """Im q, from the losses, which hold more digits than the eigenvalue."""
        return (float(self.absorbed.sum()) + self.leaked) / 2

    @property
    def kept(self) -> float:
        """The share of its power that never reaches the far field."""
        return 1.0 if self.damping < TRAPPED else 1 - self.leaked / (2 * self.damping)

    def profile(self, z: RealArray) -> ComplexArray:
        """E and H, shape (1, heights, 6)."""
        layers, (own, lengths), q = self.layers, self.elements, np.array([self.index])
        slabs, vacuum = layers.slabs_at(z), layers.wavenumber.real
        alpha, kz = layers.laws(self.polarization)[0], layers.vertical(self.polarization, q)[0]
        u, slope = np.zeros((2, len(z)), dtype=complex)
        for slab in np.unique(slabs):
            here, elements = slabs == slab, np.flatnonzero(own == slab)
            if slab in (0, len(alpha) - 1):
                side, outward = (UP, 1) if slab == 0 else (DOWN, -1)
                distance = vacuum * np.abs(z[here] - layers.interfaces[side])
                u[here] = self.values[elements[-1 - side], -1 - side] * np.exp(1j * kz[side] * distance)
                slope[here] = 1j * outward * kz[side] * u[here]
                continue
            depth, ends = vacuum * (layers.interfaces[slab - 1] - z[here]), np.cumsum(lengths[elements].real)
            number = np.minimum(np.searchsorted(ends, depth), len(ends) - 1)
            length, values = lengths[elements[number]].real, self.values[elements[number]]
            shapes, slopes = _shapes(1 - 2 * (ends[number] - depth) / length)
            u[here], slope[here] = (shapes * values).sum(axis=1), -2 / length * (slopes * values).sum(axis=1)
        return layers.fields(self.polarization, q, slabs, u[None], (slope / (1j * alpha[slabs]))[None])


def growing(first: float, largest: float, total: float) -> RealArray:
    """Lengths that grow from about `first` to about `largest`, and add up to `total`."""
    sizes = [min(first, largest)]
    while sum(sizes) < total:
        sizes.append(min(_GROWTH * sizes[-1], largest))
    return np.array(sizes) * total / sum(sizes)


def _elements(layers: Layers, walls: np.ndarray) -> Elements:
    squares = layers.eps * layers.mu
    indices, thicknesses = np.sqrt(np.abs(squares)).max(axis=1), -np.diff(layers.interfaces)
    thicknesses = thicknesses * layers.wavenumber.real
    # A conductivity leaves Re ε positive, and yet lets no wave travel.
    travels = squares.real > squares.imag
    is_metal = ~travels.all(axis=1) & ~walls
    densest = indices[travels.any(axis=1)].max(initial=1)
    # A plasmon varies over the skin depth, or over the thickness of the film or the gap that slows it.
    first = (
        1 / indices[~walls].max() if not is_metal.any() else min(0.5 / indices[~walls].max(), *thicknesses, 1)
    )
    parts = []
    for slab, index in enumerate(indices):
        is_end = slab in (0, len(indices) - 1)
        largest = np.inf if is_metal[slab] else _RADIANS_PER_ELEMENT / densest
        if walls[slab]:
            sizes = np.ones(1)
        elif is_end and layers.clear[UP if slab == 0 else DOWN]:
            sizes = growing(first, np.inf, _DEPTH) * np.exp(0.25j * np.pi)
        elif is_end:
            sizes = growing(
                first, np.inf, _SKIN_DEPTHS / max(np.sqrt(-squares[slab]).real.min(), 1e-2 * index)
            )
        elif is_metal.any() and thicknesses[slab - 1] > _GROWTH * first:
            half = growing(first, largest, thicknesses[slab - 1] / 2)
            sizes = np.concatenate([half, half[::-1]])
        else:
            sizes = growing(largest if np.isfinite(largest) else first, largest, thicknesses[slab - 1])
        parts.append(sizes[::-1] if slab == 0 else sizes)
    slabs = np.repeat(np.arange(len(parts)), [len(x) for x in parts])
    return Elements(slabs, np.concatenate(parts).astype(complex))


def _eigenpairs(
    layers: Layers, polarization: Polarization, elements: Elements, walls: np.ndarray
) -> tuple[ComplexArray, ComplexArray]:
    """q², and u at the nodes of each element: (modes, elements, nodes)."""
    alpha, across, eta = (x[elements.slabs, None, None] for x in layers.laws(polarization))
    (shapes, slopes), half = _shapes(_POINTS), elements.lengths[:, None, None] / 2
    mass, stiffness = (x.T @ (_WEIGHTS[:, None] * x) for x in (shapes, slopes))
    has_field, dofs = ~walls[elements.slabs], elements.dofs
    matrices = np.zeros((2, dofs.max() + 1, dofs.max() + 1), dtype=complex)
    used = dofs[has_field]
    blocks = eta * half * mass - stiffness / (alpha * half), half * mass / across
    for matrix, block in zip(matrices, blocks, strict=True):
        np.add.at(matrix, (used[:, :, None], used[:, None]), block[has_field])
    # E_y vanishes on a wall, and H_y is free there.
    free = np.setdiff1d(used, dofs[~has_field] if polarization == "s" else [])
    left, right = matrices[:, free[:, None], free]
    squares, vectors = linalg.eig(np.linalg.solve(right, left))
    values = np.zeros((len(squares), dofs.max() + 1), dtype=complex)
    values[:, free] = vectors.T
    return squares, values[:, dofs] * has_field[:, None]


def _lost(laws: Any, q: complex, u: Any, v: Any) -> Any:
    """Im ε |E|² + Im μ |H|², from `Layers.laws` at the places of u and v."""
    alpha, across, eta = laws
    return eta.imag * abs(u) ** 2 + alpha.imag * abs(v) ** 2 + across.imag * abs(q * u / across) ** 2


def _mode(
    layers: Layers, polarization: Polarization, q: complex, elements: Elements, values: ComplexArray
) -> SlabMode | None:
    """None unless it solves the equation between the elements too, and leaves through both half spaces."""
    laws, (slabs, lengths) = layers.laws(polarization), elements
    alpha, across, eta = (x[slabs, None] for x in laws)
    weights, (shapes, slopes) = _WEIGHTS * lengths[:, None] / 2, _shapes(_POINTS)
    values = values / np.sqrt(q * (weights * (values @ shapes.T) ** 2 / across).sum())
    to_v = 2j / (lengths[:, None] * alpha)
    u, v, ends = (
        values @ shapes.T,
        to_v * (values @ slopes.T),
        to_v * (values @ _shapes(_NODES[[0, -1]])[1].T),
    )
    has_field = values.any(axis=1)
    jumps = list((ends[:-1, 1] - ends[1:, 0])[has_field[:-1] & has_field[1:]])
    lost = _lost((alpha, across, eta), q, u, v)
    absorbed, leaked = np.bincount(slabs, (weights.real * lost).sum(axis=1)), 0.0
    kz = layers.vertical(polarization, np.array([q]))[0]
    ratios = kz / laws[0]
    for side, element, outward in ((UP, (slabs == 0).sum() - 1, 1), (DOWN, (slabs < slabs[-1]).sum(), -1)):
        at_face = values[element, -1 - side] * values[element].any()
        jumps.append(ends[element, -1 - side] - outward * ratios[side] * at_face)
        if layers.clear[side] and (q**2).real < (laws[1] * laws[2])[side].real:
            leaked += float(ratios[side].real * abs(at_face) ** 2)
            absorbed[side] = 0
        elif layers.radiates_into_loss(side):
            # The elements are stretched there, but the tail is one exponential.
            density = _lost([x[side] for x in laws], q, at_face, ratios[side] * at_face)
            absorbed[side] = density / (2 * abs(kz[side].imag))
    for above in np.flatnonzero(has_field[:-1] != has_field[1:]):
        # A wall takes Re Z |H|² of the H along it, which is u or v.
        element, end, wall = (
            (above, -1, slabs[above + 1]) if has_field[above] else (above + 1, 0, slabs[above])
        )
        along, impedance = (values, ratios) if polarization == "p" else (ends, 1 / ratios)
        absorbed[wall] += abs(impedance[wall].real * along[element, end] ** 2)
    # A wave between two walls may have no v at all.
    scale = max(np.abs(ends).max(), np.abs(q * u / across).max() / _DEPTH)
    if np.abs(jumps).max() > _MISMATCH * scale:
        return None
    return SlabMode(layers, polarization, q, elements, values, absorbed, leaked)


def _modes_of(layers: Layers, polarization: Polarization, walls: np.ndarray) -> Iterator[SlabMode]:
    elements = _elements(layers, walls)
    squares, vectors = _eigenpairs(layers, polarization, elements, walls)
    cuts = [
        (layers.laws(polarization)[1] * layers.laws(polarization)[2])[x]
        for x in (UP, DOWN)
        if layers.clear[x]
    ]
    for number in np.argsort(-squares.real):
        q = complex(np.sqrt(squares[number]))
        travels = abs(q.imag) < _MOST_DAMPING * q.real and q.real < _HIGHEST_INDEX
        # The waves of the stretch itself lie on a ray that rises from each half space's own q².
        is_stretch = any(abs((q**2 - cut).real) < 1e-3 * abs(q**2 - cut) + 10 / _DEPTH**2 for cut in cuts)
        if travels and not is_stretch and (mode := _mode(layers, polarization, q, elements, vectors[number])):
            yield mode


def slab_modes(layers: Layers) -> list[SlabMode]:
    """The s waves and then the p waves, by falling index."""
    walls = np.abs(layers.eps).min(axis=1) > _CONDUCTOR
    if walls.all() or (len(walls) == 2 and (all(layers.clear) or walls.any())):
        return []
    return [mode for polarization in POLARIZATIONS for mode in _modes_of(layers, polarization, walls)]
