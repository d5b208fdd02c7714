"""A mode's far field, and the multipoles that make it up in a uniform background."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from geometry.arrays import ComplexArray, RealArray
from geometry.errors import InputError
from qnm_fem.fields.body_quadrature import Interior
from qnm_fem.fields.fem_field import FemField
from qnm_fem.fields.harmonics import harmonics
from qnm_fem.fields.layer_waves import Layers
from qnm_fem.fields.radiation import far_amplitude, wavenumbers
from qnm_fem.fields.reciprocity import Currents, grids_in, reach_of
from qnm_fem.fields.solved_field import SolvedField, solved
from qnm_fem.modes.frame import frame_of_mode, upright_mode
from qnm_fem.modes.mode import Mode, as_points
from qnm_fem.problem.resonator import Resonator

_NAMES = {1: "dipole", 2: "quadrupole", 3: "octupole", 4: "hexadecapole"}
_DOMINANT = 2 / 3  # a convention: twice the power of all the rest
# The series ends as a Mie series does, at ka + c (ka)^⅓ + c′. Shares need few digits, so c is chosen small.
_DEGREES_PER_CUBE_ROOT = 2
_SPARE_DEGREES = 3
_WIRE_ORDERS = 60  # at least; a choice, since orders are cheap, and a trapped mode's lies far above ka


class Multipoles(NamedTuple):
    """The shares of the radiated power. Entry l − 1 is that of degree l, and all add up to 1."""

    electric: RealArray
    magnetic: RealArray

    @property
    def label(self) -> str:
        """The one or two multipoles that radiate two thirds of the power, such as "magnetic dipole"."""
        shares = {
            f"{kind} {_NAMES.get(degree, f'l={degree}')}": share
            for kind, row in zip(self._fields, self, strict=True)
            for degree, share in enumerate(row, 1)
        }
        return _dominant(shares)


def _dominant(shares: dict[str, float]) -> str:
    first, second, *_ = sorted(shares, key=shares.__getitem__, reverse=True)
    if shares[first] >= _DOMINANT:
        return first
    return f"{first} + {second}" if shares[first] + shares[second] >= _DOMINANT else "mixed"


def _radiates(mode: Mode) -> bool:
    background = mode.resonator.background
    if mode.symmetry.ky or mode.resonator.lattice:
        return False
    if mode.resonator.scene.endless or not (background.is_uniform and background.material.is_isotropic):
        return False
    if isinstance(mode.fields, FemField) and mode.fields.space.is_closed:
        return False
    return all(law.scalar(mode.energy_ev).real > 0 for law in background.material.laws.values())


def _interior(mode: Mode) -> Interior:
    if not _radiates(mode):
        raise InputError(
            "A far field needs an open background that is isotropic and transparent, and no endless body, "
            "lattice or ky. Multipoles need a uniform one too."
        )
    return solved(mode.fields).interior(mode.resonator)


def unit_directions(directions: ArrayLike, resonator: Resonator) -> RealArray:
    vectors = as_points(directions)
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    if not lengths.all():
        raise InputError("directions holds a zero vector. Give directions such as (0, 0, 1).")
    if resonator.scene.is_planar and vectors[..., 1].any():
        raise InputError("directions has a part along y, but wires radiate only across themselves.")
    return vectors / lengths


def far_field(mode: Mode, directions: ArrayLike) -> ComplexArray:
    """F in directions (..., 3), where E → F exp(ikr) / r from the bodies' centre. |F|² is the pattern.

    For wires, E → F exp(ikr) / √r, and the directions lie in the plane of their section. Among layers, k is
    that of the half space in which a direction ends, and F is zero if that is opaque. For powers and
    collection efficiencies, use `radiation_of`.
    """
    vectors = unit_directions(directions, mode.resonator)
    units = vectors.reshape(-1, 3)
    if not mode.resonator.background.is_uniform:
        return _among_layers(mode).far_field(units).reshape(vectors.shape)
    interior = _interior(upright_mode(mode))
    if (frame := frame_of_mode(mode)) is None:
        return far_amplitude(interior, mode.energy_ev, units).reshape(vectors.shape)
    far = frame.vectors_out(far_amplitude(interior, mode.energy_ev, frame.vectors_in(units)))
    phases = frame.far_phases(wavenumbers(interior, mode.energy_ev)[1], units)
    return (phases[:, None] * far).reshape(vectors.shape)


def _among_layers(mode: Mode) -> Currents:
    resonator, energy = mode.resonator, mode.energy_ev
    if mode.symmetry.ky or resonator.scene.endless:
        raise InputError("A far field needs a resonator with no endless body and no ky.")
    interior, layers = solved(mode.fields).interior(resonator), Layers.of(resonator, energy)
    grids = grids_in(interior, mode.fields, energy, layers, reach_of(layers))
    return Currents(layers, grids, resonator.scene.center, resonator.scene.is_planar)


def _highest_degree(interior: Interior, energy: complex) -> tuple[float, int]:
    """k times the radius of the bodies, and where their series of multipoles ends."""
    diagonal = np.linalg.norm(np.ptp(interior.resonator.scene.bounds, axis=0))
    size = float(abs(wavenumbers(interior, energy)[1]) * diagonal / 2)
    return size, int(size + _DEGREES_PER_CUBE_ROOT * np.cbrt(size)) + _SPARE_DEGREES


def order_content(mode: Mode) -> RealArray:
    """Of wires: the shares of the radiated power that go as cos nφ or sin nφ about their centre, by n."""
    if not mode.resonator.scene.is_planar:
        raise InputError("mode is not that of a wire. Use multipole_content.")
    interior = _interior(mode)
    count = 2 * max(_highest_degree(interior, mode.energy_ev)[1], _WIRE_ORDERS) + 1
    phi = 2 * np.pi * np.arange(count) / count
    x, _, z = (directions := np.stack([np.cos(phi), 0 * phi, np.sin(phi)], axis=1)).T
    far = far_amplitude(interior, mode.energy_ev, directions).T
    powers = (np.abs(np.fft.fft([far[1], x * far[2] - z * far[0]])) ** 2).sum(axis=0)
    shares = np.bincount(np.minimum(np.arange(count), count - np.arange(count)), powers)
    return shares / max(shares.sum(), 1e-300)


def multipole_content(mode: Mode) -> Multipoles:
    """About the bodies' centre: the far field's parts along ∇Y_lm (electric) and ∇Y_lm × r̂ (magnetic)."""
    if mode.resonator.scene.is_planar:
        raise InputError("mode is that of a wire, which radiates no spherical waves. Use order_content.")
    mode = upright_mode(mode)
    interior, m = _interior(mode), mode.m and abs(mode.m)
    size, top = _highest_degree(interior, mode.energy_ev)
    top += max((m or 0) - int(size), 0)
    cos, weights = np.polynomial.legendre.leggauss(top + 2)
    if m is None:
        phi = 2 * np.pi * np.arange(2 * top + 2) / (2 * top + 2)
    else:
        # Over φ, a product of two fields of order m has only the harmonics 0 and 2m.
        phi = np.array([0, np.pi / 2 / max(m, 1)])
    sin = np.sqrt(1 - cos**2)
    x, y, z = np.outer(sin, np.cos(phi)), np.outer(sin, np.sin(phi)), np.outer(cos, np.ones_like(phi))
    directions = np.stack([x, y, z], axis=2).reshape(-1, 3)
    far = far_amplitude(interior, mode.energy_ev, directions) * np.repeat(weights, len(phi))[:, None]
    powers = np.zeros((2, top))
    for degree in range(max(m or 0, 1), top + 1):
        for order in range(degree + 1) if m is None else [m]:
            for turn in (0, np.pi / 2) if order else (0,):
                tangential = harmonics(degree, order, turn, directions)[1:]
                powers[:, degree - 1] += np.abs(np.tensordot(tangential, far)) ** 2
    return Multipoles(*powers / max(powers.sum(), 1e-300))


def multipole_label(mode: Mode) -> str:
    """`multipole_content(mode).label`, or for a wire such as "order 1", or "" where that has no meaning."""
    mode = upright_mode(mode)
    known = isinstance(mode.fields, SolvedField) and mode.kind == "qnm"
    if not (known and _radiates(mode)):
        return ""
    if mode.resonator.scene.is_planar:
        return _dominant({f"order {n}": share for n, share in enumerate(order_content(mode))})
    return multipole_content(mode).label
