"""How each mode shifts with the refractive index of a region: dω/dn = −ω ∫ E·(dε/dn)·E dV over it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from geometry.errors import InputError
from qnm_fem import units
from qnm_fem.fem.wave_operator import Operator
from qnm_fem.fields.fem_field import FemField
from qnm_fem.fields.radiation import outgoing_index
from qnm_fem.material_errors.overlaps import mirrored_regions, of_exact_mode, overlaps_in
from qnm_fem.materials.model import Material
from qnm_fem.modes.frame import upright_mode
from qnm_fem.modes.mode import Mode
from qnm_fem.modes.multiplets import multiplets
from qnm_fem.problem.regions import regions_named

# All are choices.
_GAIN = 12.0
"""The error of dω/d ln n over that of ω. Elements of order p err as (nkh)^2p, which gives 2p."""
_ROUNDING = 1e-11
"""The least relative error of ω that is assumed. The quadrature of an exact mode reaches it."""
_MIXED = 0.01
"""Of the larger shift: a coupling within a multiplet above which its members are said to mix."""


@dataclass(frozen=True, eq=False)
class IndexSensitivity:
    """The first-order shift of one mode, where the index of a region rises by δn at all frequencies."""

    mode: Mode = field(repr=False)
    region: str
    shift_ev: complex
    """dħω/dn. An imaginary δn, which is absorption, shifts the mode by this times iδk."""
    error_ev: float
    """An estimate of its absolute error. It leaves out the fits to measured data."""
    mixes: bool = False
    """Whether the change may mix this mode with one of the same frequency, whose shifts then differ."""

    def shift(self, unit: str) -> complex:
        """Per refractive index unit, of the complex frequency or wavelength in any unit."""
        name, energy = units.frequency_unit(unit, "unit"), self.mode.energy_ev
        sign = -1 if name in units.WAVELENGTH_METRES else 1
        return sign * units.from_ev(energy, name) * self.shift_ev / energy

    def error(self, unit: str) -> float:
        """That of `shift`."""
        return abs(self.mode.frequency(unit) / self.mode.energy_ev) * self.error_ev

    @property
    def nm_per_riu(self) -> float:
        """Of the vacuum wavelength Re 2πc/ω."""
        return self.shift("nm").real

    @property
    def figure_of_merit(self) -> float:
        """The shift per refractive index unit, in full line widths. A lower bound if the mode's Q is one."""
        return abs(self.shift_ev.real * self.mode.q / self.mode.energy_ev.real) if self.shift_ev else 0.0


def _eps_slope(material: Material, energy: complex) -> ComplexArray:
    """dε/dn = 2 √(ε/μ), where every principal index rises alike, and an isotropic μ and any gyration stay."""
    eps, mu = material.tensor(energy), material.permeability(energy)
    values, axes = np.linalg.eig((eps + eps.T) / 2)
    return 2 * (axes * outgoing_index(values)) @ np.linalg.inv(axes) / outgoing_index(mu)


def _index(material: Material, energy: complex) -> float:
    return float(np.abs(material.indices(energy)).min())


def _of_angle(modes: Sequence[Mode], fields: list[FemField]) -> ComplexArray:
    """At a fixed angle, k_x = n ω sin θ / c follows the background's index as it follows ω."""
    resonator = modes[0].resonator
    operator = Operator(fields[0].space, resonator.materials, resonator.wavenumber_per_ev)
    slopes = [
        operator.wall_slopes(
            x.energy_ev, (x.vector if x.left is None else x.left)[:, None], x.vector[:, None]
        )
        for x in fields
    ]
    return np.diag(np.ravel(slopes)) / (
        _index(resonator.background.material, 1) * resonator.wavenumber_per_ev**2
    )


def _couplings(modes: Sequence[Mode], regions: dict[str, list[int]]) -> dict[str, tuple[ComplexArray, bool]]:
    """dω/dn between modes of one space, and whether the change breaks one of its mirrors."""
    resonator, energies = modes[0].resonator, np.array([mode.energy_ev for mode in modes])
    fields = [mode.fields for mode in modes if isinstance(mode.fields, FemField)]
    if not fields:
        terms = {
            x: -energies * _eps_slope(resonator.materials[x], energies[0])[0, 0] * of_exact_mode(modes[0], x)
            for x in set().union(*regions.values())
        }
        return {name: (np.sum([terms[x] for x in own], axis=0)[None], False) for name, own in regions.items()}
    space = fields[0].space
    # Cells whose images lie in the same regions are integrated together. The first image is the cell itself.
    kinds, member = np.unique(mirrored_regions(space, resonator), axis=1, return_inverse=True)
    shares = {name: np.isin(kinds, own).mean(axis=0) for name, own in regions.items()}
    parts = np.zeros((kinds.shape[1], len(modes), len(modes)), dtype=complex)
    for kind in np.flatnonzero(sum(shares.values())):
        products = overlaps_in(fields, np.flatnonzero(member.ravel() == kind))
        material = resonator.materials[kinds[0, kind]]
        slopes = np.array([_eps_slope(material, each) for each in energies])
        parts[kind] = -energies * np.einsum("ixjy,jxy->ij", products, slopes)
    above = [name for name, own in regions.items() if len(resonator.bodies) in own]
    of_angle = _of_angle(modes, fields) if above and any(space.bloch_per_ev) else 0
    return {
        name: (np.tensordot(own, parts, 1) + of_angle * (name in above), bool((own % 1).any()))
        for name, own in shares.items()
    }


def _errors(modes: Sequence[Mode]) -> RealArray:
    return np.array([max(mode.error_estimate or 0, _ROUNDING) for mode in modes])


def _regions_of(modes: Sequence[Mode], given: str | Iterable[str] | None) -> dict[str, list[int]]:
    """Those with no index are left out by default: a wall, and a medium with an anisotropic μ."""
    resonator = modes[0].resonator
    walls = {i for i, material in enumerate(resonator.materials) if material.perfect_conductor}
    if isinstance(first := upright_mode(modes[0]).fields, FemField):
        walls |= {i for i, wall in enumerate(first.space.walls) if wall}
    tensors = {i for i, material in enumerate(resonator.materials) if not material.mu_law.is_isotropic}
    regions = regions_named(resonator, given)
    for name, own in regions.items():
        if given is not None and walls.intersection(own):
            raise InputError(
                f'The region "{name}" holds a conductor that is solved as a wall, and so has no index. '
                'Name another, or for a real metal solve with skin = "meshed".'
            )
        if given is not None and tensors.intersection(own):
            raise InputError(
                f'The region "{name}" has an anisotropic or gyrotropic μ, so no change of ε raises all its '
                "indices alike. Name another, or sweep its ε."
            )
    return {name: own for name, own in regions.items() if not (walls | tensors).intersection(own)}


def index_sensitivity(
    modes: Mode | Iterable[Mode], regions: str | Iterable[str] | None = None
) -> list[dict[str, IndexSensitivity]]:
    """For each mode, its shift with the index of each region, by the region's name. It solves nothing.

    A region is a body's name, "background", "layers.0" and so on, "substrate", "materials.NAME", or several
    joined by "+". By default each body, the background, each layer and the substrate are taken in turn.
    """
    given = [modes] if isinstance(modes, Mode) else list(modes) if isinstance(modes, Iterable) else [modes]
    if not all(isinstance(mode, Mode) and mode.resonator == given[0].resonator for mode in given):
        raise InputError("modes must be those of one resonator, as find_modes or load_modes gives them.")
    if not given:
        return []
    named, upright = _regions_of(given, regions), [upright_mode(mode) for mode in given]
    energies, errors = np.array([mode.energy_ev for mode in given]), _errors(given)
    degenerate = {int(i) for group in multiplets(energies, errors) if len(group) > 1 for i in group}
    spaces: dict[object, list[int]] = {}
    for i, mode in enumerate(upright):
        key = (id(mode.fields.space), mode.fields.turned) if isinstance(mode.fields, FemField) else i
        spaces.setdefault(key, []).append(i)
    found: list[dict[str, IndexSensitivity]] = [{} for _ in given]
    for group in spaces.values():
        widths = errors[group] * np.abs(energies[group])
        # The mesh's error mixes two modes by about that error over their distance.
        gaps = np.maximum(np.abs(energies[group, None] - energies[group]), 1e-300)
        mixing = np.minimum((widths[:, None] + widths) / gaps, 1) * ~np.eye(len(group), dtype=bool)
        for name, (matrix, breaks_mirror) in _couplings([upright[i] for i in group], named).items():
            shifts, mixed = np.diag(matrix), (mixing * np.sqrt(np.abs(matrix * matrix.T))).sum(axis=1)
            for k, i in enumerate(group):
                index = min(_index(given[i].resonator.materials[x], energies[i]) for x in named[name])
                error = _GAIN * widths[k] / max(index, 1) + mixed[k]
                mixes = i in degenerate and (breaks_mirror or mixed[k] > _MIXED * np.abs(shifts).max())
                found[i][name] = IndexSensitivity(
                    given[i], name, complex(shifts[k]), float(error), bool(mixes)
                )
    return found
