"""The search for a few passive poles that follow samples of ε. Nothing in it is random.

A model is one vector: ε∞, then ωp², ω0² and γ of each pole, with energies over the top of the range.
Bounds keep all of them from going negative, so every model that is tried is passive and causal.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from qnm_fem.materials.model import Pole

# Eigenvalues pile up at a pole. They are out of the solver's way if its resonance lies this factor
# outside the range, or if it is damped below the lowest Q that is usually asked for.
MARGIN = 1.1
LOWEST_Q = 1.5

# The rest are choices that trade the search's time against its thoroughness. The fit's error is measured
# afterwards, so a bad choice costs poles or accuracy, and cannot hide an error.
_FARTHEST = 20.0
"""The highest resonance, over the top of the range. A pole beyond it acts as a constant."""
_TRIALS_INSIDE = 31
_TRIALS_OUTSIDE = (1.02, MARGIN, 1.25, 1.5, 2, 3, 6)
"""Trial resonances: so many among the samples, and at these factors beyond each end."""
_TRIAL_WIDTHS = (0.003, 0.02, 0.06, 0.15, 0.35, 0.7, 1.5, 5)
"""γ / ω0, from a narrow line to an overdamped pole."""
_DRUDE_LEAST, _DRUDE_MOST, _DRUDE_TRIALS = 300, 10, 12
"""Trial Drude dampings run from the range's bottom over the first, to its top times the second."""
_STARTS = 3
_ALIKE = 0.9
"""Trial poles whose shapes have a larger cosine would descend to the same model."""
_LONGEST_MOVE = 1.2
"""The factor by which a broad pole in the range may rise in one descent."""
_DESCENT = {"x_scale": "jac", "ftol": 1e-4, "gtol": 1e-15, "max_nfev": 60}
_POWERS = (4, 12)
"""The largest error is approached through these norms in turn."""
_DRUDE_PRICE, _DRUDE_FLOOR = 1.05, 1e-6
"""A true Drude pole may raise the error by this factor, and by this much more."""
_ZERO_PRICE = 1.002
"""A parameter becomes zero if that raises the error by a smaller factor."""

# Guards against rounding, underflow and overflow.
_PRINTED = 1e-6
"""The relative change of a parameter that is rounded to seven digits, with room to spare."""
_ON_BOUND = 1e-9
_EXACT = 1e-12
_TINY = 1e-100


def is_clear(pole: Pole, low: float, high: float) -> bool:
    """Whether the pole keeps away from the modes of the range."""
    slack = 1 - _PRINTED
    inside = low / MARGIN / slack < pole.resonance < high * MARGIN * slack
    return not inside or pole.damping * LOWEST_Q >= pole.resonance * slack


@dataclass(frozen=True)
class Samples:
    """ε at ascending energies, with the weights of the errors in its real and imaginary part."""

    energy: RealArray
    eps: ComplexArray
    real_weight: RealArray
    loss_weight: RealArray

    def weighted(self, values: ComplexArray) -> RealArray:
        """Real parts, then imaginary parts, along the last axis."""
        return np.concatenate([values.real * self.real_weight, values.imag * self.loss_weight], axis=-1)


class PoleSearch:
    """Adds one pole at a time. With `clear`, all poles keep away from the range."""

    def __init__(self, samples: Samples, *, clear: bool) -> None:
        self._samples, self._clear = samples, clear
        self._scale = samples.energy[-1]
        self._x = samples.energy / self._scale
        self._target = samples.weighted(samples.eps)
        self._lossless = not samples.eps.imag.any()
        real = samples.eps.real
        self._least_eps = real.min() / 2 if real.min() > 0 and real.max() < 1 else 1.0
        self._candidates = self._grid()
        self._shapes = self._columns(self._candidates)

    def models(self) -> Iterator[tuple[float, list[Pole]]]:
        """ε∞ and the poles of the best model found with 0, 1, 2, ... poles."""
        best = self._with_strengths(np.empty((0, 2)))[1]
        while True:
            yield self._material(self._polished(best))
            best = self._improve(self._best_of(self._starts(best[1:].reshape(-1, 3)[:, 1:])))

    def _grid(self) -> RealArray:
        """Trial pairs of ω0² and γ."""
        low = self._x[0]
        inside = np.quantile(self._x, np.linspace(0, 1, _TRIALS_INSIDE))
        outside = np.array(_TRIALS_OUTSIDE)
        widths = [0.0] if self._lossless else _TRIAL_WIDTHS
        drude = [0.0] if self._lossless else np.geomspace(low / _DRUDE_LEAST, _DRUDE_MOST, _DRUDE_TRIALS)
        trials = [(w**2, w * g) for w in (*(low / outside), *inside, *outside) for g in widths]
        trials += [(0, g) for g in drude]
        return np.array([(square, g) for square, g in trials if g >= self._limits(square, g)[2]])

    def _denominators(self, places: RealArray) -> ComplexArray:
        value = places[:, :1] - self._x * (self._x + 1j * places[:, 1:])
        return np.where(np.abs(value) < _TINY, _TINY, value)

    def _columns(self, places: RealArray) -> RealArray:
        return self._samples.weighted(1 / self._denominators(places))

    def _with_strengths(self, places: RealArray, columns: RealArray | None = None) -> tuple[float, RealArray]:
        """The misfit and the model, with the best ε∞ and ωp² for poles held in place."""
        from scipy.optimize import nnls

        one = self._samples.weighted(np.ones(len(self._x), dtype=complex))
        matrix = np.vstack([one, self._columns(places) if columns is None else columns])
        norms = np.linalg.norm(matrix, axis=1)
        try:
            amounts, misfit = nnls(matrix.T / norms, self._target - self._least_eps * one, maxiter=200)
        except RuntimeError:
            amounts, misfit = np.zeros(len(norms)), np.inf
        amounts = amounts / norms
        return misfit, np.append(amounts[0] + self._least_eps, np.column_stack([amounts[1:], places]))

    def _starts(self, places: RealArray, count: int = _STARTS) -> list[RealArray]:
        """The best models with one more pole from the grid, unlike each other."""
        held = self._columns(places)
        trials = [
            self._with_strengths(np.vstack([places, place]), np.vstack([held, shape]))
            for place, shape in zip(self._candidates, self._shapes, strict=True)
        ]
        directions = self._shapes / np.linalg.norm(self._shapes, axis=1, keepdims=True)
        chosen: list[int] = []
        for index in np.argsort([misfit for misfit, _ in trials], kind="stable"):
            if all(directions[index] @ directions[other] < _ALIKE for other in chosen):
                chosen.append(index)
            if len(chosen) == count:
                break
        return [trials[index][1] for index in chosen]

    def _best_of(self, starts: list[RealArray]) -> RealArray:
        return min((self._relax(start) for start in starts), key=self._misfit)

    def _improve(self, model: RealArray) -> RealArray:
        """Places the weakest pole anew, since an early pole may have become needless."""
        places = model[1:].reshape(-1, 3)[:, 1:]
        if len(places) < 2:
            return model
        rests = [np.delete(places, index, axis=0) for index in range(len(places))]
        rest = min(rests, key=lambda kept: self._with_strengths(kept)[0])
        return min(model, self._best_of(self._starts(rest, 1)), key=self._misfit)

    def _errors(self, model: RealArray) -> RealArray:
        poles = model[1:].reshape(-1, 3)
        eps = model[0] + poles[:, 0] @ (1 / self._denominators(poles[:, 1:]))
        return self._samples.weighted(eps) - self._target

    def _slopes(self, model: RealArray) -> RealArray:
        """The errors' derivatives, one row for each parameter."""
        poles = model[1:].reshape(-1, 3)
        shape = 1 / self._denominators(poles[:, 1:])
        by_resonance = -poles[:, :1] * shape**2
        rows = np.stack([shape, by_resonance, -1j * self._x * by_resonance], axis=1).reshape(-1, len(self._x))
        return self._samples.weighted(np.vstack([np.ones(len(self._x)), rows]))

    def _misfit(self, model: RealArray) -> float:
        return float(np.linalg.norm(self._errors(model)))

    def _worst(self, model: RealArray) -> float:
        return float(np.hypot(*self._errors(model).reshape(2, -1)).max())

    def _limits(self, square: float, damping: float) -> tuple[float, float, float]:
        """The least and the largest ω0², and the least γ, to which a pole at this place may move."""
        x, resonance = self._x, np.sqrt(square)
        # No pole may be so narrow, or so close to an end, that it fits one noisy point alone.
        below = x[0] / min(np.sqrt(x[1] / x[0]), MARGIN)
        above = min(np.sqrt(1 / x[-2]), MARGIN)
        if self._clear:
            below, above = x[0] / MARGIN, MARGIN
        if resonance >= above * (1 - _ON_BOUND):
            return above**2, _FARTHEST**2, 0.0
        if resonance <= below * (1 + _ON_BOUND):
            return 0.0, below**2, 0.0
        if not self._clear:
            spacing = float(np.interp(resonance, x[1:], np.diff(x)))
            return 0.0, _FARTHEST**2, min(spacing, resonance) / 2
        highest = min(max(resonance, damping * LOWEST_Q), _LONGEST_MOVE * resonance)
        if highest < MARGIN:
            return 0.0, highest**2, highest / LOWEST_Q
        return 0.0, _FARTHEST**2, MARGIN / LOWEST_Q

    def _bounds(self, model: RealArray) -> tuple[RealArray, RealArray]:
        lower, upper = [self._least_eps], [np.inf]
        for _, square, damping in model[1:].reshape(-1, 3):
            least, most, narrowest = self._limits(square, damping)
            lower += [0.0, least, narrowest]
            upper += [np.inf, most, _FARTHEST**2]
        return np.array(lower), np.array(upper)

    def _polished(self, model: RealArray) -> RealArray:
        """Lowers the largest error. A metal gets a true Drude pole, if that costs little."""
        model = min(model, self._minimax(model), key=self._worst)
        squares = model[2::3]
        is_metal = self._samples.eps[0].real <= 0
        if not is_metal or not (squares <= self._x[0] ** 2).any():
            return model
        index = 2 + 3 * int(squares.argmin())
        drude = model.copy()
        drude[index] = 0.0
        drude = self._minimax(drude, held=index)
        return drude if self._worst(drude) < _DRUDE_PRICE * self._worst(model) + _DRUDE_FLOOR else model

    def _minimax(self, model: RealArray, held: int | None = None) -> RealArray:
        for power in _POWERS:
            model = self._refine(model, power, held)
        return model

    def _relax(self, model: RealArray) -> RealArray:
        """Least squares by variable projection: only the places move, and ε∞ and ωp² follow them.

        A far pole trades its strength against its place, along a valley too curved for a plain descent.
        """
        from scipy.optimize import least_squares

        lower, upper = self._bounds(model)
        model = np.clip(model, lower, upper)
        linear = np.arange(len(model)) % 3 == 1
        linear[0] = True
        moving = ~linear
        moving[3::3] = not self._lossless

        def whole(part: RealArray) -> RealArray:
            result = model.copy()
            result[moving] = part
            return self._with_strengths(result[1:].reshape(-1, 3)[:, 1:])[1]

        def jacobian(part: RealArray) -> RealArray:
            current = whole(part)
            slopes = self._slopes(current).T
            basis = np.linalg.qr(slopes[:, linear & (current > lower)])[0]
            return slopes[:, moving] - basis @ (basis.T @ slopes[:, moving])

        def residual(part: RealArray) -> RealArray:
            return self._errors(whole(part))

        bounds = lower[moving], upper[moving]
        with np.errstate(all="ignore"):
            result = least_squares(residual, model[moving], jacobian, bounds, **_DESCENT)
        return whole(result.x)

    def _refine(self, model: RealArray, power: int, held: int | None = None) -> RealArray:
        """Minimises the sum of |error| to the `power`. A high power approaches the largest error."""
        from scipy.optimize import least_squares

        lower, upper = self._bounds(model)
        model = np.clip(model, lower, upper)
        free = np.ones(len(model), dtype=bool)
        free[3::3] = not self._lossless
        if held is not None:
            free[held] = False
        size, extra = self._worst(model), power / 2 - 1
        if size < _EXACT:
            return model

        def whole(part: RealArray) -> RealArray:
            result = model.copy()
            result[free] = part
            return result

        def errors(part: RealArray) -> tuple[RealArray, RealArray]:
            pairs = np.clip(self._errors(whole(part)).reshape(2, -1) / size, -1e9, 1e9)
            return pairs, np.hypot(*pairs) + 1e-30

        def residual(part: RealArray) -> RealArray:
            pairs, length = errors(part)
            return (pairs * length**extra).ravel()

        def jacobian(part: RealArray) -> RealArray:
            pairs, length = errors(part)
            slopes = self._slopes(whole(part))[free].reshape(len(part), 2, -1) / size
            along = pairs / length
            slopes += extra * along * (slopes * along).sum(axis=1, keepdims=True)
            return (slopes * length**extra).reshape(len(part), -1).T

        bounds = lower[free], upper[free]
        with np.errstate(all="ignore"):
            result = least_squares(residual, model[free], jacobian, bounds, **_DESCENT)
        return whole(result.x)

    def _material(self, model: RealArray) -> tuple[float, list[Pole]]:
        """The model in eV. What has no effect becomes zero, so that a Drude pole reads as one."""
        limit = _ZERO_PRICE * self._worst(model) + _EXACT
        for index in range(len(model)):
            trial = model.copy()
            trial[index] = 0.0 if index else self._least_eps
            allowed = self._bounds(model)[0][index] <= trial[index]
            if allowed and self._worst(trial) <= limit:
                model = trial
        model = np.where(model > 1e-20, model, 0.0)
        poles = []
        for strength, square, damping in model[1:].reshape(-1, 3):
            if strength:
                in_ev = self._scale * np.array([np.sqrt(strength), damping, np.sqrt(square)])
                poles.append(Pole(*map(_rounded, in_ev)))
        return _rounded(model[0]), sorted(poles, key=lambda pole: (pole.resonance, pole.damping))


def _rounded(value: float) -> float:
    """Seven digits, so that the printed model is the model."""
    return float(f"{value:.7g}") if value > 1e-17 else 0.0
