"""The responses of a lone turned body are those of the upright one to a turned source."""

from dataclasses import replace
from typing import Any

import numpy as np

from pt_core.method import resolved_against
from pt_core.tilted import frame_of_target, shift_in
from qnm_fem.driven.plane_wave import PlaneWave
from qnm_fem.driven.spectrum import turned_out
from qnm_fem.models.tilt import frame_for, frame_of, seen_from
from qnm_fem.modes.frame import Frame
from qnm_fem.modes.mode import ModeSet
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator


def frame_of_start(modes: ModeSet | Resonator, request: Request) -> Frame | None:
    """Modes that are given keep the frame in which they were solved."""
    return frame_of(modes) if isinstance(modes, ModeSet) else frame_for(modes, request)


def start_in(frame: Frame, modes: ModeSet | Resonator) -> ModeSet | Resonator:
    return frame.modes_in(modes) if isinstance(modes, ModeSet) else frame.upright


def spectrum_out(frame: Frame, spectrum: Any, wave: PlaneWave) -> Any:
    """A modal spectrum of the upright body, as that of the turned one under `wave`."""
    modes = tuple(map(frame.mode_out, spectrum.modes))
    return replace(turned_out(frame, spectrum, wave), modes=modes)


class SpectraInOwnAxes:
    """Stands in for the `DeformedSpectra` of the upright body."""

    def __init__(self, frame: Frame, wave: PlaneWave, upright: Any) -> None:
        self.frame, self.upright = frame, upright
        self.remainder, self.energy_ev, self.check = upright.remainder, upright.energy_ev, upright.check
        self.basis = tuple(map(frame.mode_out, upright.basis))
        self.undeformed = upright.undeformed and spectrum_out(frame, upright.undeformed, wave)

    def spectrum_of(self, target: Any) -> Any:
        base = self.frame
        if not isinstance(target := resolved_against(base.resonator, target), Resonator):
            return replace(self.upright.spectrum_of(shift_in(base, target)), resonator=base.resonator)
        frame = frame_of_target(base, target)
        if not np.array_equal(frame.matrix, base.matrix):
            # The wave does not turn with the body, so a change of the tilt is a change of shape.
            frame = seen_from(base, target)
        return replace(self.upright.spectrum_of(frame.upright), resonator=target)
