"""A point dipole as the source, and its Purcell factor as the observable.

The field is infinite at the dipole, but in a lossless medium that part is real, on any mesh. So the
imaginary part, which is the emitted power, converges.
"""

from typing import Any

import numpy as np
from scipy.integrate import lebedev_rule

from geometry.arrays import ComplexArray, IntArray, RealArray
from geometry.errors import InputError, numbers
from geometry.mesh.locate import locate
from geometry.mesh.mesh import Mesh
from qnm_fem.driven.meter import Integrals, Meter
from qnm_fem.driven.plane_wave import unit_vector
from qnm_fem.driven.source import Channel, Drive
from qnm_fem.fem.space import Space
from qnm_fem.problem.resonator import Resonator

_MAX_WAVELENGTHS = 5.0
"""From the bodies to the dipole. A choice: the mesh must hold both, and a wrong unit is likelier."""
_LEBEDEV_ORDER = 59  # a generous choice, as the integrand is smooth
_BESIDE = 1e-6  # of the scene's size: a dipole so near to an interface is taken to lie on it
_ON_AXIS = 1e-9  # of the scene's size: rounding
_DARK = 1e-12  # a smaller share of the elements' functions is rounding


def _bulk_rates(tensors: RealArray, u: RealArray) -> RealArray:
    """A dipole's power in each crystal over that in vacuum: 3/(8π) ∫ Σ n³ (e·u)² / (e·ε·e) dΩ.

    The sum is over the two plane waves of a direction k, which solve (1 − k kᵀ) e = ε e / n².
    """
    directions, weights = lebedev_rule(_LEBEDEV_ORDER)
    across = np.eye(3) - np.einsum("ik,jk->kij", directions, directions)
    distinct, back = np.unique(tensors, axis=0, return_inverse=True)
    rates = []
    for eps in distinct:
        root = np.linalg.inv(np.linalg.cholesky(eps))
        values, waves = np.linalg.eigh(root @ across @ root.T)
        rates.append(weights @ ((root @ u @ waves)[:, 1:] ** 2 * values[:, 1:] ** -1.5).sum(axis=1))
    return 3 / (8 * np.pi) * np.array(rates)[back.ravel()]


class Emitter:
    def __init__(self, resonator: Resonator, position: Any, orientation: Any, energies: RealArray) -> None:
        self.resonator, self.energies, scene = resonator, energies, resonator.scene
        if scene.is_planar:
            raise InputError(
                "A point dipole drives wires at every ky, so their planar model gives no Purcell factor. "
                "Use a long cylinder, box or prism."
            )
        self.position = np.array(numbers("position", position, 3))
        self.orientation = unit_vector("orientation", np.array(numbers("orientation", orientation, 3)))
        around = self.position + _BESIDE * scene.size * np.vstack([np.eye(3), -np.eye(3)])
        material, *others = {resonator.materials[region] for region in scene.region_at(around)}
        if others:
            raise InputError("position lies on an interface, where E jumps. Move it a little to one side.")
        eps = material.tensor(energies)
        principal = np.linalg.eigvalsh(eps.real)
        if material.perfect_conductor or eps.imag.any() or not (principal > 0).all():
            raise InputError(
                f"position lies in {material.name or 'a material'}, which absorbs or is opaque. A point "
                "dipole has no finite Purcell factor there. Move it, or give that material a real ε."
            )
        mu = material.mu_law.principal(energies)[:, 0]
        if not material.mu_law.is_isotropic or mu.imag.any() or not (mu.real > 0).all():
            raise InputError(
                f"position lies in {material.name or 'a material'}, whose μ is no positive number. "
                "The dipole's power in that medium alone is then not known. Move it."
            )
        self.wavenumbers = np.sqrt(principal[:, -1] * mu.real) * energies * resonator.wavenumber_per_ev
        distance = np.linalg.norm(np.maximum(np.abs(self.position - scene.center) - scene.size, 0))
        if (waves := distance * self.wavenumbers.max() / (2 * np.pi)) > _MAX_WAVELENGTHS:
            raise InputError(
                f"position lies {waves:.3g} wavelengths from the bodies, and the limit is "
                f'{_MAX_WAVELENGTHS:g}. Check its unit: length_unit is "{resonator.length_unit}".'
            )
        rates = np.sqrt(principal[:, 0]) if material.is_isotropic else _bulk_rates(eps.real, self.orientation)
        self.in_bulk = rates * mu.real**1.5 * (energies * resonator.wavenumber_per_ev) ** 3 / (6 * np.pi)
        """Im E·u at a unit dipole u, if its medium filled all space."""

    def drive(self, space: Space, at_rest: Mesh | None = None) -> "DipoleDrive":
        return DipoleDrive(self, space, at_rest)

    def orders(self) -> tuple[float, float]:
        scene = self.resonator.scene
        distance = float(np.hypot(*(self.position - scene.center)[:2]))
        return self.wavenumbers.max() * distance + 1, np.inf if distance > _ON_AXIS * scene.size else 1

    def scales(self, values: RealArray, tolerance: float) -> RealArray:
        return np.full(values.shape, np.abs(values).max())

    def least_errors(self, values: RealArray) -> RealArray:
        return np.maximum(-values, 0)


class DipoleDrive(Drive):
    strength = 1.0

    def __init__(self, emitter: Emitter, space: Space, at_rest: Mesh | None = None) -> None:
        self.emitter, formulation, domain = emitter, space.formulation, space.mesh.domain
        point = emitter.position[None]
        moment = formulation.seen_at(domain, emitter.position, emitter.orientation)
        # Between two cells, a dipole must keep to the same one while the mesh moves.
        cells, local = locate(at_rest or space.mesh, where := formulation.fold(domain, point))
        if at_rest and np.abs(space.mesh.map_each(cells, local)[0] - where).max() > _BESIDE * domain.radius:
            cells, local = locate(space.mesh, where)
        functions, loads = space.functions_at("field", cells, local)[0], {}
        for turned in formulation.turns:
            components = moment @ formulation.unfold("field", domain, point, turned)[0]
            values = components @ functions
            if np.abs(values).max() > _DARK * np.abs(functions).max():
                loads[Channel(turned)] = load = np.zeros(space.size + 1, dtype=complex)
                load[space.numbering.dofs[cells[0]]] = values
        self.channels = list(loads)
        self.loads = np.array([load[:-1] for load in loads.values()]).T
        vacuum = emitter.energies * emitter.resonator.wavenumber_per_ev
        self.mix = np.multiply.outer(vacuum**2, np.eye(len(loads), dtype=complex))

    def meter(self, vectors: ComplexArray, which: IntArray) -> Meter:
        sums, at_dipole = Integrals(1, len(which)), self.loads.T @ vectors
        sums.add_probe(np.tile(at_dipole, (len(which), 1, 1)), {0: -1j / self.emitter.in_bulk[which]})
        return sums.meter()
