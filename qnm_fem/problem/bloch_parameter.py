"""The Bloch vector as a parameter. It belongs to a request, but deformations and designs vary resonators.

So while they work, the resonator's lattice carries it.
"""

from dataclasses import dataclass, replace

import numpy as np

from geometry.arrays import RealArray
from geometry.scene.lattice import Lattice
from qnm_fem.problem.periodicity import check_bloch
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator


@dataclass(frozen=True)
class BlochLattice(Lattice):
    bloch: tuple[float, ...] = ()


def with_bloch(resonator: Resonator, request: Request | None) -> Resonator:
    """The resonator with the request's Bloch vector as the parameter "bloch", unless it has one or none."""
    lattice = resonator.lattice
    if lattice is None or request is None or request.angle or isinstance(lattice, BlochLattice):
        return resonator
    if len(bloch := request.bloch or (0.0,) * len(lattice)) != len(lattice):
        check_bloch(resonator.scene, request)
    return _on(resonator, BlochLattice(lattice.period, lattice.vectors, tuple(map(float, bloch))))


def without_bloch(resonator: Resonator) -> Resonator:
    if not isinstance(lattice := resonator.lattice, BlochLattice):
        return resonator
    return _on(resonator, Lattice(lattice.period, lattice.vectors))


def request_at(resonator: Resonator, request: Request) -> Request:
    """The request at the Bloch vector that the resonator carries, if it does."""
    if not isinstance(lattice := resonator.lattice, BlochLattice) or not any((*lattice.bloch, request.bloch)):
        return request
    return replace(request, bloch=lattice.bloch, angle=None)


def bloch_change(old: Resonator, new: Resonator) -> RealArray:
    """For each vector of the lattice. It is empty unless both carry a Bloch vector."""
    if isinstance(old.lattice, BlochLattice) and isinstance(new.lattice, BlochLattice):
        return np.subtract(new.lattice.bloch, old.lattice.bloch)
    return np.empty(0)


def _on(resonator: Resonator, lattice: Lattice) -> Resonator:
    return resonator.described_by(replace(resonator.description, lattice=lattice))
