"""The search for the places of a few poles that follow samples of ε. Nothing in it is random."""

from collections.abc import Iterator

import numpy as np

from geometry.arrays import BoolArray, RealArray
from qnm_fem.materials.measured.residues import Model, Residues, inverse_denominators, shapes
from qnm_fem.materials.measured.samples import Samples
from qnm_fem.materials.model import Material, Pole
from qnm_fem.materials.passivity import gain_at, trial_energies

# Eigenvalues pile up at a pole. They are out of the solver's way if its resonance lies this factor
# outside the range, or if it is damped below the lowest Q that is usually asked for.
MARGIN = 1.1
LOWEST_Q = 1.5
DAMPED_MARGIN, DAMPED_Q = 1.04, 4
"""A pole with no higher Q than the second may lie nearer above the range."""
SEARCHED_DEPTH = 0.25
"""−Im ω / Re ω at the default `min_q`."""

# The rest are choices that trade the search's time against its thoroughness. The fit's error is measured
# afterwards, so a bad choice costs poles or accuracy, and cannot hide an error.
_FARTHEST = 20.0
"""How far a resonance may lie beyond the range, as a factor. Farther, it acts as a constant or as Drude's."""
_WIDTHS = (1e-7, 5.0)
"""The least and the largest γ / ω0."""
_NARROWEST = 2
"""The least γ in the range, in steps between samples."""
_TRIALS_INSIDE = 25
_TRIALS_OUTSIDE = (1.05, 1.11, 1.25, 1.5, 2, 3, 6)
"""Trial resonances: so many among the samples, and at these factors beyond each end."""
_TRIAL_WIDTHS = (0.003, 0.02, 0.06, 0.15, 0.35, 0.7, 1.5)
_DRUDE_WIDTHS = (0.003, 0.03, 0.3, 3, 30)
"""Trial Drude dampings, over the lowest frequency."""
_SHORTLIST, _STARTS = 6, 2
_ALIKE = 0.95
"""Trial poles whose shapes have a larger cosine would descend to the same model."""
_STEPS, _LEAST_PROGRESS, _LONGEST_STEP = 25, 3e-3, 1.0
_SIMPLER_PRICE, _SIMPLER_FLOOR = 1.05, 0.1
"""Lorentz poles replace general ones if the misfit rises by less than this factor and this many errors."""
_EXCHANGES = 6
_PRINTED = 1e-6
"""The relative change of a parameter that is rounded to seven digits, with room to spare."""


def is_clear(pole: Pole, low: float, high: float) -> bool:
    """Whether the pole keeps away from the modes of the range."""
    slack = 1 - _PRINTED
    margin = DAMPED_MARGIN if pole.damping * DAMPED_Q >= pole.resonance * slack else MARGIN
    inside = low / MARGIN / slack < pole.resonance < high * margin * slack
    return not inside or pole.damping * LOWEST_Q >= pole.resonance * slack


class PoleSearch:
    """Adds one pole at a time. With `clear`, all poles keep away from the range `core`."""

    def __init__(self, samples: Samples, core: tuple[float, float], *, clear: bool) -> None:
        self._clear, self._scale = clear, core[1]
        self._x = samples.energy / self._scale
        self._lossless = not samples.eps.imag.any()
        self._is_metal = samples.eps[0].real < 0
        self._below, self._above = core[0] / core[1] / MARGIN, MARGIN
        depth = SEARCHED_DEPTH if clear and not self._lossless else 0
        self._residues = Residues(samples, self._scale, core, depth)
        self._trials = self._grid()

    def models(self) -> Iterator[Model]:
        """The best model found with 0, 1, 2, ... poles."""
        best = self._solve(np.empty((0, 2)))
        while True:
            yield best
            best = min(map(self._descend, self._starts(best)), key=lambda model: model.misfit)

    def simplified(self, model: Model) -> Model:
        """The model with a true Drude pole for a metal, and with only Lorentz poles if that costs little."""
        limit = _SIMPLER_PRICE * model.misfit + _SIMPLER_FLOOR
        # Data with Re ε > 0 get one only if a damped pole has moved as far down as it may.
        highest = self._x[0] if self._is_metal else 0 if self._lossless else 2 * self._below / _FARTHEST
        if len(model.places) and 0 < model.places[:, 0].min() < highest:
            places = model.places.copy()
            places[places[:, 0].argmin(), 0] = 0
            model = drude if (drude := self._descend(self._solve(places))).misfit <= limit else model
        if model.general.any():
            lorentz = self._descend(self._residues.solve(model.places, np.zeros_like(model.general)))
            model = lorentz if lorentz.misfit <= limit else model
        return model

    def material(self, model: Model) -> Material:
        """The model in eV and to seven digits, with no gain at any frequency."""
        found = np.empty(0)
        for _ in range(_EXCHANGES if model.general.any() else 0):
            x = trial_energies(self.rounded(model).eps_law.oscillators) / self._scale
            loss = model.amounts @ shapes(model.places, model.general, x).imag
            dips = (loss < 0) & (loss <= np.roll(loss, 1)) & (loss <= np.roll(loss, -1))
            if not dips.any():
                break
            found = np.append(found, x[dips])
            model = self._residues.solve(model.places, model.general, found)
        # What gain is left between those energies, or comes from rounding, is covered by a trace of loss.
        for extra in (0, *np.geomspace(1e-8, 1, 17)):
            if gain_at((material := self.rounded(model, extra)).eps_law) is None:
                return material
        return self.rounded(self._residues.solve(model.places, np.zeros_like(model.general)))

    def rounded(self, model: Model, extra_loss: float = 0.0) -> Material:
        poles = []
        for (resonance, damping), even, odd, general in zip(
            model.places, *model.numerators, model.general, strict=True
        ):
            if general:
                # This numerator absorbs at every frequency, and falls off as slowly as any at both ends.
                extra = extra_loss * np.hypot(even, odd * resonance)
                even, odd = even + extra, odd + extra * damping / (2 * resonance**2)
            numerator = complex(even, odd * resonance)
            if abs(numerator) > 1e-20:
                in_ev = self._scale * np.array([np.sqrt(abs(numerator)), damping, resonance])
                plasma, damping, resonance = map(_seven_digits, in_ev)
                poles.append(
                    Pole(
                        plasma, damping, resonance, phase=_seven_digits(float(np.angle(numerator, deg=True)))
                    )
                )
        poles.sort(key=lambda pole: (pole.resonance, pole.damping))
        return Material(_seven_digits(self._residues.least_eps + model.amounts[0]), poles)

    def _general(self, places: RealArray) -> BoolArray:
        return (places > 0).all(axis=1)

    def _solve(self, places: RealArray) -> Model:
        return self._residues.solve(places, self._general(places))

    def _grid(self) -> RealArray:
        """Trial pairs of ω0 and γ."""
        low, outside = self._below * MARGIN, np.array(_TRIALS_OUTSIDE)
        inside = np.quantile(self._x, np.linspace(0, 1, _TRIALS_INSIDE))
        widths, drude = ([0.0], [0.0]) if self._lossless else (_TRIAL_WIDTHS, _DRUDE_WIDTHS)
        trials = [(w, w * g) for w in (*(low / outside), *inside, *outside) for g in widths]
        allowed = [(w, g) for w, g in trials if g >= w * self._limits(w, g)[2]]
        return np.array([*allowed, *((0, low * g) for g in drude if self._is_metal)])

    def _starts(self, model: Model) -> list[Model]:
        """The best models with one more pole from the grid, unlike each other."""
        residues, x = self._residues, self._residues.x
        even = inverse_denominators(self._trials, x)
        columns = residues.weighted(np.stack([even, -1j * x * even], axis=1))
        columns /= np.linalg.norm(columns, axis=2, keepdims=True)
        # The trials are ranked by how much of the present misfit they could take, were gain allowed.
        basis = np.linalg.qr(model.system[: len(residues.target)])[0]
        new = columns * np.stack([np.ones(len(even)), self._general(self._trials)], axis=1)[..., None]
        new -= new @ basis @ basis.T
        overlap = (new @ model.errors[: len(basis)])[..., None]
        gram = new @ new.transpose(0, 2, 1) + 1e-9 * np.eye(2)
        taken = (overlap * np.linalg.solve(gram, overlap)).sum(axis=(1, 2))
        chosen: list[int] = []
        for index in np.argsort(-taken, kind="stable"):
            if len(chosen) < _SHORTLIST and (np.abs(columns[chosen, 0] @ columns[index, 0]) < _ALIKE).all():
                chosen.append(index)
        places = self._trials[chosen]
        if self._is_metal and not len(model.places):
            places = self._trials[self._trials[:, 0] == 0]
        starts = [self._solve(np.vstack([model.places, place])) for place in places]
        starts = sorted(starts, key=lambda start: start.misfit)[:_STARTS]
        # Most materials have their next band above the range. It may pay only once the others have moved.
        above = self._trials[np.where(self._trials[:, 0] > 1, taken, -1).argmax()]
        if len(model.places) and not any(start.places[-1, 0] > 1 for start in starts):
            starts.append(self._solve(np.vstack([model.places, above])))
        return starts

    def _is_outside(self, resonance: float) -> bool:
        return not self._below * (1 + 1e-9) < resonance < self._above * (1 - 1e-9)

    def _limits(self, resonance: float, damping: float) -> tuple[float, float, float]:
        """The least and the largest ω0, and the least γ / ω0, to which a pole may move."""
        least, most = self._below / _FARTHEST, _FARTHEST
        if self._is_outside(resonance) and self._lossless:
            return (self._above, most, 0.0) if resonance > 1 else (least, self._below, 0.0)
        is_damped = damping * DAMPED_Q > resonance * (1 + _PRINTED) or resonance < self._above * (
            1 - _PRINTED
        )
        if self._clear and is_damped and DAMPED_MARGIN * (1 - _PRINTED) < resonance < self._above * MARGIN:
            return DAMPED_MARGIN, most, 1 / DAMPED_Q
        # A sharp pole below the range would put a zero of ε, and with it false plasmons, nearer to the range.
        if self._is_outside(resonance) and self._clear and resonance > 1:
            return self._above, most, _WIDTHS[0]
        if self._clear:
            return least, most, 1 / LOWEST_Q
        if not self._x[0] / MARGIN < resonance < self._x[-1] * MARGIN:
            return (self._x[-1], most, _WIDTHS[0]) if resonance > 1 else (least, self._x[0], _WIDTHS[0])
        # No pole may be so narrow that it fits one noisy point alone.
        spacing = float(np.interp(resonance, self._x[1:], np.diff(self._x)))
        return least, most, 0.0 if self._lossless else min(_NARROWEST * spacing / resonance, 1 / LOWEST_Q)

    def _descend(self, model: Model) -> Model:
        """Levenberg-Marquardt in ln ω0 and ln(γ / ω0), within bounds. The amounts follow each step."""
        resonance, damping = model.places.T
        free = (model.places > 0).ravel()
        limits = np.array([self._limits(w, g) if w else (1, 1, _WIDTHS[0]) for w, g in model.places])
        widest = np.where(resonance > 0, _WIDTHS[1], _FARTHEST**2)
        lower = np.log(np.maximum(limits[:, [0, 2]], _WIDTHS[0] ** 2)).ravel()
        upper = np.log(np.column_stack([limits[:, 1], widest])).ravel()
        unit = np.where(resonance > 0, resonance, 1)
        here = np.log(np.where(free, np.column_stack([unit, damping / unit]).ravel(), 1))
        caution = 1e-3
        for _ in range(_STEPS):
            slopes = self._residues.slopes(model)
            gradient = slopes.T @ model.errors
            moving = free & ~((here <= lower) & (gradient > 0)) & ~((here >= upper) & (gradient < 0))
            normal = slopes[:, moving].T @ slopes[:, moving]
            while caution < 1e4 and moving.any():
                step = np.zeros(len(here))
                brake = caution * (model.misfit**2 + 1e-12) + 1e-12 * np.diag(normal)
                step[moving] = -np.linalg.solve(normal + np.diag(brake), gradient[moving])
                there = np.clip(here + step / max(1, np.abs(step).max() / _LONGEST_STEP), lower, upper)
                places = np.exp(there.reshape(-1, 2).cumsum(axis=1)) * free.reshape(-1, 2)
                if (trial := self._residues.solve(places, model.general)).misfit < model.misfit:
                    break
                caution *= 10
            else:
                break
            progress = 1 - trial.misfit / model.misfit
            model, here, caution = trial, there, caution / 5
            if progress < _LEAST_PROGRESS:
                break
        return model


def _seven_digits(value: float) -> float:
    """So that the printed model is the model."""
    return float(f"{value:.7g}") if abs(value) > 1e-17 else 0.0
