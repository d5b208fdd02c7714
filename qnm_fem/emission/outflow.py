"""What some currents send into the half spaces and along the layers. Powers are fluxes of Re E × H*."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from qnm_fem.emission.angles import integrated, panels
from qnm_fem.emission.guided import SlabMode
from qnm_fem.emission.result import SIDES, HalfSpace
from qnm_fem.fields.layer_waves import DOWN, UP
from qnm_fem.fields.reciprocity import Currents
from qnm_fem.modes.frame import Frame


@dataclass(frozen=True, eq=False)
class Outflow:
    currents: Currents
    modes: Sequence[SlabMode]
    frame: Frame | None = None
    """Of a lone turned body, whose currents are those of the upright one."""
    phase: complex = 1.0

    def far_field(self, directions: RealArray) -> ComplexArray:
        if (frame := self.frame) is None:
            return self.currents.far_field(directions)
        layers = self.currents.layers.without_loss_in(UP)
        far = frame.vectors_out(self.currents.far_field(frame.vectors_in(directions)))
        return self.phase * frame.far_phases(layers.index(UP) * layers.wavenumber, directions)[:, None] * far

    @cached_property
    def half_spaces(self) -> dict[str, HalfSpace]:
        layers, found = self.currents.layers.without_loss_in(UP, DOWN), {}
        for name, side in zip(SIDES, (UP, DOWN), strict=True):
            if layers.clear[side]:
                index = layers.index(side).real
                impedance = layers.mu[side, 0].real / index
                density = partial(self._per_angle, side, self._azimuths(index), impedance)
                cones = integrated(density, panels(layers, index, self.modes))
                found[name] = HalfSpace(index, impedance, cones.within)
        return found

    def _azimuths(self, index: float) -> RealArray:
        if self.frame is None:
            return self.currents.azimuths(index)
        # Any side of the body may lie across the vertical.
        size = (
            index
            * self.currents.layers.wavenumber.real
            * np.linalg.norm(np.ptp(self.frame.upright.scene.bounds, 0))
        )
        count = len(self.currents.azimuths(index)) + int(size + 5 * np.cbrt(size)) + 5
        return 2 * np.pi * np.arange(count) / count

    def _per_angle(self, side: int, phi: RealArray, impedance: float, angles: RealArray) -> RealArray:
        """The power per polar angle."""
        sin, cos = np.sin(angles)[:, None], np.cos(angles)[:, None] * (1 if side == UP else -1)
        if self.frame is None:
            far = np.moveaxis(self.currents.amplitudes(side, angles, phi + 0 * sin), 0, -1)
        else:
            directions = np.stack([sin * np.cos(phi), sin * np.sin(phi), cos + 0 * phi], axis=-1)
            far = self.far_field(directions.reshape(-1, 3)).reshape(directions.shape)
        around = 2.0 if self.currents.is_planar else 2 * np.pi * sin[:, 0]
        return around * (np.abs(far) ** 2).sum(axis=2).mean(axis=1) / impedance

    @cached_property
    def launched(self) -> RealArray:
        """The power of each guided wave at the centre, before any of it is lost."""
        return np.array([self._launched(mode) for mode in self.modes])

    def _launched(self, mode: SlabMode) -> float:
        """A wave of unit power gets the amplitude i (ω/c) / 2 times the overlap with its reverse."""
        currents, q = self.currents, mode.index.real
        vacuum = currents.layers.wavenumber.real
        waves: Callable[[RealArray], ComplexArray] = lambda z: mode.profile(z)[None]  # noqa: E731
        overlaps = currents.overlaps(np.array([q + 0j]), currents.azimuths(q)[None], waves)
        around = 2.0 if currents.is_planar else q * vacuum
        # The profile carries a unit of power over heights in c/ω.
        return float(around * vacuum**3 / 4 * (np.abs(overlaps) ** 2).mean())
