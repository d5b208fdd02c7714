"""What the layers absorb beyond the mesh, from the plane waves that the currents send into them.

Parseval's theorem gives the absorption of a whole slab, and the part in the mesh is taken off again. Waves
that vary much faster than over the way to the mesh's rim are left out of both: their sum does not get there.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy.special import erfc

from geometry.arrays import ComplexArray, RealArray
from geometry.scene.domain import Domain
from qnm_fem.emission.angles import around_poles, outside_gaps
from qnm_fem.emission.guided import SlabMode, growing
from qnm_fem.fem.space import batches
from qnm_fem.fields.layer_waves import DOWN, POLARIZATIONS, UP, Layers, Polarization
from qnm_fem.fields.reciprocity import Currents
from qnm_fem.fields.source_grids import bessel

# All are choices. With them the channels of the tests' dipoles add up to within 3e-3.
_ROLL_OFF = 3.5
"""The width over which the waves fade out, over the inverse of the way to the rim."""
_ROLL_OFFS = 4
_WAVE_NODES, _HEIGHT_NODES = 8, 3
_PANELS_PER_RADIUS = 12
_WIDEST_PANEL = 0.3  # of q, among the waves that travel
_RADIANS_PER_PANEL = 5.0
_RADIANS_PER_HEIGHT = 1.5
_LEAST_DECAY = 1e-2  # over ω/c
_CLOSEST = 1e-6  # of q, to a critical angle
_NEPERS = 4.0  # of the field, where a half space ends
_ROUNDING = 1e-10  # of the largest harmonic
_WAVES_AT_ONCE = 64  # bounds the memory, and changes no result


def _gauss(ends: RealArray, count: int) -> tuple[RealArray, RealArray]:
    """Points and weights on panels (n, 2)."""
    (nodes, weights), half = legendre.leggauss(count), np.diff(ends) / 2
    return (ends.mean(axis=1)[:, None] + half * nodes).ravel(), (half * weights).ravel()


def _panels(edges: RealArray) -> RealArray:
    return np.column_stack([edges[:-1], edges[1:]])


class BeyondMesh:
    """For some layers at a real frequency. `clearance` is the least way from a current to the mesh's rim."""

    def __init__(self, layers: Layers, modes: Sequence[SlabMode], domain: Domain, clearance: float) -> None:
        self.layers, self.modes, self.domain = layers, modes, domain
        self.vacuum, self.clearance = layers.wavenumber.real, clearance
        self.lossy = np.flatnonzero((self.layers.eps.imag + self.layers.mu.imag).any(axis=1))
        indices = np.sqrt(self.layers.eps[:, :, None] * self.layers.mu[:, None]).reshape(len(layers.eps), -1)
        # A conductor's waves end in its skin.
        travelling = indices.real[np.abs(indices.imag) < indices.real / 2]
        self.slowest = max([1.0, *travelling, *(mode.index.real for mode in modes)])
        self.critical = np.unique(indices.real[[side for side in (UP, DOWN) if layers.clear[side]]])
        self.width = _ROLL_OFF / (self.vacuum * clearance)
        self.reach = self.slowest + _ROLL_OFFS * self.width
        """The greatest effective index that counts."""
        is_round = domain.meshed_in == "meridian"
        self.rim = domain.radius + float(np.linalg.norm(domain.half_core[: 1 if is_round else 2]))
        """The greatest distance of the mesh from the vertical axis."""

    def _indices(self) -> tuple[RealArray, RealArray]:
        """Effective indices and their weights."""
        widest, (marks, gaps) = _RADIANS_PER_PANEL / (self.vacuum * self.rim), around_poles(self.modes)
        steps = _WIDEST_PANEL / 4.0 ** np.arange(np.log(_WIDEST_PANEL / _CLOSEST) / np.log(4))
        marks += [q + step for q in self.critical for step in (*-steps, 0, *steps)]
        marks += [*np.arange(0, self.slowest, min(widest, _WIDEST_PANEL)), self.slowest]
        marks += [*(self.slowest + np.cumsum(growing(_WIDEST_PANEL, widest, self.reach - self.slowest)))]
        edges = np.unique(np.clip(marks, 0, self.reach).round(12))
        return _gauss(_panels(edges)[outside_gaps(_panels(edges).mean(axis=1), gaps)], _WAVE_NODES)

    def _is_clear(self, slab: int) -> bool:
        up, down = self.layers.clear
        return (up and slab == 0) or (down and slab == len(self.layers.eps) - 1)

    def _heights(self, slab: int) -> tuple[RealArray, RealArray]:
        """With their weights. In a transparent half space the last has none, and lies beyond the mesh."""
        faces, count = self.layers.interfaces, len(self.layers.eps)
        k = self.vacuum * np.sqrt(self.layers.eps[slab] * self.layers.mu[slab])
        first = min(self.clearance / 2, 1 / np.abs(k).max())
        if self._is_clear(slab):
            face, outward = (faces[0], 1) if slab == 0 else (faces[-1], -1)
            meshed = outward * (self.domain.center[2] - face) + self.domain.half_core[2] + self.domain.radius
            sizes = growing(first, self.domain.radius / _PANELS_PER_RADIUS, max(meshed, 0) + first)
            depths, weights = _gauss(_panels(np.cumsum([0, *sizes])), _HEIGHT_NODES)
            return face + outward * np.append(depths, sizes.sum()), np.append(weights, 0)
        if slab in (0, count - 1):
            deepest = _NEPERS / max(np.abs(k.imag).min(), _LEAST_DECAY * self.vacuum)
            # The panels follow the mesh's round end, and grow freely beyond it.
            meshed = min(deepest, self.domain.radius + self.domain.half_length)
            near = growing(first, self.domain.radius / _PANELS_PER_RADIUS, meshed)
            far = growing(near[-1], np.inf, deepest - meshed) if deepest > meshed else np.empty(0)
            depths = np.cumsum([0, *near, *far])
            edges = faces[0] + depths if slab == 0 else faces[-1] - depths[::-1]
        else:
            largest = np.inf if (k.imag > k.real / 2).all() else _RADIANS_PER_HEIGHT / np.abs(k).max()
            half = growing(first, largest, (faces[slab - 1] - faces[slab]) / 2)
            edges = faces[slab] + np.cumsum([0, *half, *half[::-1]])
        return _gauss(_panels(edges), _HEIGHT_NODES)

    def _waves(
        self, currents: Currents, kind: Polarization, q: Any, phi: RealArray, slab: int, z: RealArray
    ) -> ComplexArray:
        """E and H (n, azimuths, heights, 6) of the waves that go along φ, in the axes that turn with it.

        The rising part at a height is the overlap with a wave that sinks from there, and the other way round.
        """
        layers, azimuths = self.layers, np.tile(phi, (len(q), 1))
        ratio = (layers.vertical(kind, q) / layers.laws(kind)[0])[:, slab, None]
        factor = (0.5j if kind == "s" else -0.5j) * self.vacuum / ratio
        rising, sinking = (
            factor * _overlaps(layers, currents, kind, q, azimuths, slab, z, sense) for sense in (-1, 1)
        )
        return layers.fields(
            kind, -q, np.full(len(z), slab), rising + sinking, ratio * (rising - sinking)
        ).swapaxes(0, 1)

    def absorbed(self, currents: Currents) -> RealArray:
        """The flux into each slab."""
        powers = np.zeros(len(self.layers.eps))
        for slab in self.lossy:
            powers[slab] = self.vacuum * self._in_slab(currents, slab)
        return powers

    def _in_slab(self, currents: Currents, slab: int) -> float:
        (z, thicknesses), is_planar = self._heights(slab), currents.is_planar
        loss = np.concatenate([law[slab, [0, 0, 1]].imag for law in (self.layers.eps, self.layers.mu)])
        used = 6 if loss[3:].any() else 3
        indices, steps = self._indices()
        fading = erfc(2 * (indices - self.slowest) / self.width - _ROLL_OFFS) / 2
        radii, widths = _gauss(np.array([[0, self.rim]]), int(0.6 * self.reach * self.vacuum * self.rim) + 10)
        around = currents.azimuths(self.reach, 1)
        harmonics, whole = np.zeros((len(around), len(radii), len(z) * used), dtype=complex), 0.0
        for batch in batches(np.arange(len(indices)), _WAVES_AT_ONCE):
            q, k = indices[batch], self.vacuum * indices[batch]
            phi = currents.azimuths(q.max(), 1)
            turned = sum(self._waves(currents, kind, q + 0j, phi, slab, z) for kind in POLARIZATIONS)
            fields = _cartesian(np.asarray(turned)[..., :used], phi) * fading[batch, None, None, None]
            weights = self.vacuum * steps[batch] * (1 / np.pi if is_planar else k / (2 * np.pi))
            lost = (np.abs(fields) ** 2 @ loss[:used]).mean(axis=1)
            whole += float(weights @ lost @ thicknesses)
            if self._is_clear(slab):
                # From the last height on, each wave is one exponential, however slowly it decays.
                decay = self.vacuum * self.layers.vertical("s", q)[:, slab].imag
                whole += float(weights @ (lost[:, -1] / (2 * decay)))
            _add_harmonics(harmonics, fields * weights[:, None, None, None], np.outer(radii, k), is_planar)
        fields = len(around) * np.fft.ifft(harmonics, axis=0).reshape(len(around), len(radii), len(z), used)
        x = currents.center[0] + np.outer(np.cos(around), radii)[..., None]
        y = currents.center[1] + np.outer(np.sin(around), radii)[..., None]
        is_meshed = self.domain.contains(np.stack(np.broadcast_arrays(x, y, z), axis=-1))
        densities = is_meshed * (np.abs(fields) ** 2 @ loss[:used])
        areas = 2 * widths if is_planar else 2 * np.pi * radii * widths
        return whole - float(areas @ densities.mean(axis=0) @ thicknesses)


def _overlaps(
    layers: Layers,
    currents: Currents,
    kind: Polarization,
    q: Any,
    phi: RealArray,
    slab: int,
    z: RealArray,
    sense: int,
) -> ComplexArray:
    """With the waves that leave some heights of a slab, upward for `sense` = 1: (azimuths, n, heights)."""
    vertical = layers.vertical(kind, q)[:, slab, None]
    kz, ratio = layers.wavenumber * vertical, vertical / layers.laws(kind)[0][slab]
    total = np.zeros((*phi.T.shape, len(z)), dtype=complex)
    if 0 <= (face := slab - (sense > 0)) < len(layers.interfaces):
        echo = layers.response(kind, q, face, sense)
        overlaps = currents.overlaps(q, phi, lambda at: layers.profile(kind, q, echo, at)[None])[0]
        total += overlaps.T[..., None] * np.exp(1j * kz * np.abs(z - layers.interfaces[face]))

    def direct(at: RealArray) -> ComplexArray:
        ways = sense * (at - z[:, None, None])
        u = np.exp(1j * kz * np.abs(ways)) * np.heaviside(ways, 0.5)
        return layers.fields(kind, q, np.full(len(at), slab), u, sense * ratio * u)

    if own := [grid for grid in currents.grids if layers.slabs_at(grid.z)[0] == slab]:
        total += replace(currents, grids=own).overlaps(q, phi, direct).T
    return total


def _add_harmonics(harmonics: ComplexArray, fields: ComplexArray, kr: RealArray, is_planar: bool) -> None:
    """Sum plane waves (n, azimuths, ...) at some radii, by exp(i kr cos φ) = Σ iⁿ J_n(kr) exp(inφ)."""
    count = fields.shape[1]
    terms = np.fft.fft(fields, axis=1).reshape(len(fields), count, -1) / count
    if is_planar:
        harmonics += [np.cos(kr) @ terms[:, 0], 1j * np.sin(kr) @ terms[:, 1]]
        return
    # A ring of order m has only the harmonics around m, and Bessel functions are slow.
    sizes = np.abs(terms).max(axis=(0, 2))
    for n in range(count // 2 + 1):
        if max(sizes[n], sizes[-n]) <= _ROUNDING * sizes.max():
            continue
        radial = 1j ** (n % 4) * bessel(n, kr)
        for order in {n, -n}:
            harmonics[order] += radial @ terms[:, order]


def _cartesian(fields: ComplexArray, phi: RealArray) -> ComplexArray:
    """From the axes that turn with φ, for fields (n, azimuths, heights, 3 or 6)."""
    along, across, upright = fields[..., 0::3], fields[..., 1::3], fields[..., 2::3]
    cos, sin = np.cos(phi)[:, None, None], np.sin(phi)[:, None, None]
    turned = np.stack([cos * along - sin * across, sin * along + cos * across, upright], axis=-1)
    return turned.reshape(fields.shape)
