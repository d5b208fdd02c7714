"""The best passive model whose poles are held in place: least squares under linear constraints.

A pole adds (a − ibω) / (ω0² − ω² − iγω) to ε. A Lorentz pole has b = 0 and a ≥ 0, and is passive by itself.
A general pair has any a and b, and only the sum of all is kept from gain. Energies are over a scale.
"""

from dataclasses import dataclass

import numpy as np

from geometry.arrays import BoolArray, ComplexArray, RealArray
from qnm_fem.materials.measured.samples import Samples

# Choices. The misfit and the absence of gain are both checked afterwards.
_RIDGE, _LEAST_RIDGE = 4.0, 1e-4
"""A general pole whose strength is |ε| over the first counts as one allowed error, which keeps poles from
cancelling. Other terms cannot cancel, and the second only keeps their system regular."""
_DEEP_POINTS, _DEEP_ERROR = 8, 0.3
"""Off the real axis, at so many points, ε should stay within this share of its value on the axis."""
_AROUND_POLE = np.tan(np.linspace(-1.45, 1.45, 13)) / 2
"""Where gain is looked for, in dampings from a resonance."""
_STIFFNESS = 1e3
"""The weight of a constraint that binds, over that of the data."""
_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class Model:
    """`places` has ω0 and γ of each pole. `amounts` has ε∞ over its least value, each a, and each b."""

    places: RealArray
    general: BoolArray
    """Which poles have a b."""
    amounts: RealArray
    errors: RealArray
    """Of the samples, then of the terms that keep the model tame, then of the constraints."""
    system: RealArray
    """The derivatives of `errors` by `amounts`."""
    watched: RealArray
    """The energies at which gain was excluded."""
    stiffness: RealArray
    """The weight in `errors` of Im ε at each of those. It is zero where the constraint does not bind."""

    @property
    def misfit(self) -> float:
        return float(np.linalg.norm(self.errors))

    @property
    def numerators(self) -> tuple[RealArray, RealArray]:
        """a and b of each pole."""
        count = len(self.places)
        odd = np.zeros(count)
        odd[self.general] = self.amounts[1 + count :]
        return self.amounts[1 : 1 + count], odd


def inverse_denominators(places: RealArray, x: np.ndarray) -> ComplexArray:
    value = places[:, :1] ** 2 - x * (x + 1j * places[:, 1:])
    return 1 / np.where(value == 0, _TINY, value)


def shapes(places: RealArray, general: BoolArray, x: np.ndarray) -> ComplexArray:
    """What each of a model's amounts adds to ε at the energies x, one row for each."""
    even = inverse_denominators(places, x)
    return np.vstack([np.ones((1, len(x))), even, -1j * x * even[general]])


class Residues:
    """Solves for ε∞ and the numerators. With `depth`, ε is kept tame down to Im ω = −depth Re ω."""

    def __init__(self, samples: Samples, scale: float, core: tuple[float, float], depth: float) -> None:
        x, eps = samples.energy / scale, samples.eps
        self.least_eps = eps.real.min() / 2 if eps.real.min() > 0 and eps.real.max() < 1 else 1.0
        above = np.geomspace(core[0], core[1], _DEEP_POINTS if depth else 0) / scale
        on_axis = np.interp(above, x, eps)
        slack = _DEEP_ERROR * np.maximum(np.abs(on_axis), np.median(np.abs(eps)))
        self.x = np.append(x, above * (1 - 1j * depth))
        self._real_error, self._loss_error = (
            np.append(own, slack) for own in (samples.real_error, samples.loss_error)
        )
        self.target = self.weighted(np.append(eps, on_axis) - self.least_eps)
        self._size = np.maximum(np.abs(eps), 1).max()
        near = np.geomspace(x[0] / 1.5, x[-1] * 1.5, 60)
        self._watched = np.concatenate([x[0] * np.geomspace(1e-4, 0.6, 10), near, np.geomspace(1.7, 1e4, 14)])

    def weighted(self, values: ComplexArray) -> RealArray:
        return np.concatenate([values.real / self._real_error, values.imag / self._loss_error], axis=-1)

    def solve(self, places: RealArray, general: BoolArray, also: RealArray | None = None) -> Model:
        """`also` are further energies at which there must be no gain."""
        from scipy.linalg import solve_triangular
        from scipy.optimize import nnls

        around = np.abs(places[:, :1] + places[:, 1:] * _AROUND_POLE).ravel()
        watched = np.concatenate([self._watched, around, () if also is None else also])
        watched = watched if general.any() else watched[:0]
        reach = 1 + places[:, 0] ** 2
        signed = np.concatenate([[True], ~general, np.zeros(general.sum(), dtype=bool)])
        sizes = self._size * np.concatenate([[1], reach, np.sqrt(reach[general])])
        ridge = np.diag(np.where(signed, _LEAST_RIDGE, _RIDGE) / sizes)
        matrix = np.vstack([self.weighted(shapes(places, general, self.x)).T, ridge])
        target = np.append(self.target, np.zeros(len(ridge)))
        limits = np.vstack([np.eye(len(ridge))[signed], shapes(places, general, watched).imag.T])

        # With y = R amounts, this is the point nearest to c in a cone, whose dual problem is NNLS.
        q, r = np.linalg.qr(matrix)
        c = q.T @ target
        normals = solve_triangular(r, limits.T, trans="T", check_finite=False)
        lengths = np.linalg.norm(normals, axis=0) + _TINY
        try:
            forces = nnls(normals / lengths, -c, maxiter=20 * len(limits))[0]
        except RuntimeError:
            forces, c = np.zeros(len(limits)), 0 * c
        amounts = solve_triangular(r, c + normals @ (forces / lengths), check_finite=False)
        amounts[signed] = np.where(forces[: signed.sum()] > 0, 0, np.maximum(amounts[signed], 0))
        stiffness = _STIFFNESS * (forces > 0) / lengths
        errors = np.append(matrix @ amounts - target, -forces / _STIFFNESS)
        system = np.vstack([matrix, stiffness[:, None] * limits])
        return Model(places, general, amounts, errors, system, watched, stiffness[signed.sum() :])

    def slopes(self, model: Model) -> RealArray:
        """The derivatives of `errors` by ln ω0 at fixed Q and by ln γ, as the amounts follow (Kaufman)."""
        (even, odd), (resonance, damping) = model.numerators, model.places.T[:, :, None]

        def moved(x: np.ndarray) -> ComplexArray:
            common = -(even[:, None] - 1j * x * odd[:, None]) * inverse_denominators(model.places, x) ** 2
            by_damping = -1j * x * damping * common
            by_resonance = 2 * resonance**2 * common + by_damping
            return np.stack([by_resonance, by_damping], axis=1).reshape(2 * len(even), len(x))

        slopes = np.zeros((len(model.errors), 2 * len(even)))
        slopes[: len(self.target)] = self.weighted(moved(self.x)).T
        slopes[len(slopes) - len(model.watched) :] = (moved(model.watched).imag * model.stiffness).T
        basis = np.linalg.qr(model.system)[0]
        return slopes - basis @ (basis.T @ slopes)
