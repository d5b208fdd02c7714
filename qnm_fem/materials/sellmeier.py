"""Sellmeier's formula for a transparent medium, as lossless poles."""

import math
from dataclasses import dataclass
from typing import Any

from geometry.errors import InputError, finite, positive
from qnm_fem.materials.poles import Pole
from qnm_fem.units import Frequency, energy_ev


@dataclass(frozen=True)
class Sellmeier:
    """The term b λ² / (λ² − c) of n². Give `c` in µm², as catalogues do, or its root as the `resonance`."""

    b: float
    c: float | None = None
    resonance: Frequency | None = None
    axes: Any = 1.0

    def __post_init__(self) -> None:
        self.pole()

    def pole(self) -> Pole:
        """b ω0² / (ω0² − ω²)."""
        if not finite("b", self.b):
            raise InputError("b is zero. Leave that term out.")
        if self.c is not None and self.resonance is None:
            resonance = energy_ev(f"{math.sqrt(positive('c', self.c))!r} um", "c")
        elif self.c is None and self.resonance is not None:
            resonance = energy_ev(self.resonance, "resonance")
        else:
            raise InputError(
                'c or resonance is needed, but not both: c = 0.01 in µm² is resonance = "0.1 um".'
            )
        return Pole(
            math.sqrt(abs(self.b)) * resonance, 0.0, resonance, 180.0 if self.b < 0 else 0.0, self.axes
        )
