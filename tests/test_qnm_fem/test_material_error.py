"""The material error of a mode or a spectrum covers what its fit misses."""

from dataclasses import replace

import numpy as np
import pytest
from local_mie import local_pole

from pt_core import Morph
from qnm_fem import (
    Cylinder,
    Material,
    Request,
    Resonator,
    Sphere,
    direct_spectrum,
    find_modes,
    fit_file,
    sphere_modes,
)
from qnm_fem.material_errors.of_modes import SAFETY
from qnm_fem.material_errors.refit import with_better_fits
from qnm_fem.materials.measured.catalogue import entry_of
from qnm_fem.materials.measured.fit import read_optical
from qnm_fem.materials.measured.refit import crystal
from qnm_fem.materials.misfit import Misfit
from qnm_fem.modes.mode import quality

ENERGIES = tuple(np.linspace(0.3, 2, 200))
DIPOLE = {"window": (0.7, 0.95), "m": 0, "tolerance": 1e-5}


def missing(eps, by):
    """A constant material whose data lie higher by a constant."""
    return Material(eps, name=str(eps), misfit=[Misfit(ENERGIES, (by,) * len(ENERGIES))])


def exact(resonator, request):
    return sphere_modes(resonator, request, degrees=[1, 2])


def ball(inner, outer, radius=200):
    return Resonator(Sphere(radius), inner, background=outer)


@pytest.mark.parametrize("solve", [find_modes, exact])
@pytest.mark.parametrize("inside", [True, False])
def test_a_known_misfit_gives_the_shift_of_the_mie_pole(solve, inside):
    request = Request(**DIPOLE)
    if inside:
        fitted, true = ball(missing(13, 0.01), Material(1.2)), ball(Material(13.01), Material(1.2))
    else:
        fitted, true = ball(Material(13), missing(1.2, 0.001)), ball(Material(13), Material(1.201))
    before, after = (sphere_modes(each, request)[0] for each in (fitted, true))
    mode = solve(fitted, request).nearest(before.energy_ev)
    assert mode.material_error / SAFETY == pytest.approx(
        abs(after.energy_ev / before.energy_ev - 1), rel=0.01
    )
    assert mode.q_error > SAFETY * 0.99 * abs(after.q / before.q - 1)


def test_a_mode_feels_only_the_misfit_along_its_field():
    # A TE mode with m = 0 has no E_z.
    def error(xy, z):
        material = crystal({"xy": missing(13, xy), "z": missing(9, z)})
        return find_modes(ball(material, Material(1)), **DIPOLE, parity="TE")[0].material_error

    isotropic = exact(ball(missing(13, 0.01), Material(1)), Request(**DIPOLE))[0].material_error
    assert error(0.01, 0) == pytest.approx(isotropic, rel=1e-3) and error(0, 0.01) < 1e-12


def test_a_metal_that_is_a_wall_has_its_misfit_in_q():
    def pillbox(metal):
        cavity = Resonator(Cylinder(30, 20), Material(1), background=metal, length_unit="mm")
        return find_modes(cavity, window=("3 GHz", "4 GHz"), m=0)[0]

    copper, energies = Material(1, conductivity=5.8e7), np.linspace(1.4e-5, 1.8e-5, 400)
    misfit = Misfit(tuple(energies), tuple(0.02 * copper.permittivity(energies)))
    fitted, true = pillbox(replace(copper, misfit=[misfit])), pillbox(Material(1, conductivity=1.02 * 5.8e7))
    assert fitted.fields.space.sheets
    assert fitted.q_error / SAFETY == pytest.approx(true.q / fitted.q - 1, rel=0.03)
    shift = abs(true.energy_ev / fitted.energy_ev - 1)
    assert fitted.material_error / SAFETY == pytest.approx(shift, rel=0.03)


def test_morph_gives_the_material_error_of_the_new_shape():
    start = ball(missing(13, 0.01), Material(1))
    (mode,) = Morph(find_modes(start, **DIPOLE, parity="TE")).modes_of(Sphere(205))
    (expected,) = exact(ball(missing(13, 0.01), Material(1), 205), Request(**DIPOLE))
    assert mode.material_error == pytest.approx(expected.material_error, rel=1e-3)


@pytest.mark.parametrize(
    ("entry", "radius", "window"), [("GaP/Aspnes", 130, (1.55, 2.75)), ("Si/Green-2008", 75, (1.55, 3.1))]
)
def test_modes_of_measured_spheres_lie_within_their_errors(entry, radius, window):
    path = f"refractiveindex.info:{entry}"
    data = read_optical(entry_of(path)[1])
    material = fit_file(path, window, margin=1.25).material
    modes = exact(ball(material, Material(1), radius), Request(window, m=0))
    assert len(modes) >= 4 and np.median([mode.q_error for mode in modes]) < 0.04
    for mode in modes:
        table = data.energy_ev, data.permittivity(data.energy_ev)
        pole = local_pole(*table, mode.energy_ev, radius, mode.symmetry.degree, "TM" in mode.label)
        assert abs(pole / mode.energy_ev - 1) < mode.material_error
        assert abs(quality(pole) / mode.q - 1) < mode.q_error


def test_a_mode_far_from_the_first_fit_gets_a_second():
    material = fit_file("refractiveindex.info:Si/Green-2008", (1.2, 1.5), margin=1.25).material
    first = exact(ball(material, Material(1), 65), Request(window=(2.0, 2.5), m=0))
    second = with_better_fits(first, exact)
    assert second[0].q_error < first[0].q_error / 5 and second.resonator != first.resonator
    fixed = replace(material, misfit=[replace(material.misfit[0], may_refit=False)])
    first = exact(ball(fixed, Material(1), 65), first.request)
    assert with_better_fits(first, exact) is first


def test_the_material_error_of_a_spectrum_covers_a_known_misfit():
    energies = np.linspace(0.76, 0.88, 7)
    fitted, true = (
        direct_spectrum(ball(x, Material(1)), energies) for x in (missing(13, 0.1), Material(13.1))
    )
    change = np.abs(true.extinction - fitted.extinction).max() / fitted.extinction.max()
    assert true.material_error == 0 and change < fitted.material_error < 5 * change
