"""The benchmarks score rightly, and a few seeds of the check of completeness hold."""

from dataclasses import replace

import numpy as np
import pytest
from import_graph import PACKAGES, PATHS, imported_names, package_of
from pytest import approx

from geometry import Sphere
from qnm_fem import SILICON, SILVER, Body, Material, Pole, Request, Resonator, sphere_modes
from qnm_fem.modes.series import Series
from studies.benchmarks.completeness import check, mie_poles, score
from studies.benchmarks.contest import ratios
from studies.benchmarks.reference_table import faults

REQUEST = Request(window=(0.7, 1.3), m=[0, 2], min_q=3)


def shell(outer, inner):
    return Resonator({"shell": Body(Sphere(outer[0]), outer[1]), "core": Body(Sphere(inner[0]), inner[1])})


@pytest.mark.parametrize(
    ("radius", "material", "window"), [(200, SILICON, (0.7, 1.3)), (50, SILVER, (3, 5.55))]
)
def test_a_shell_of_the_cores_own_material_has_the_poles_of_one_sphere(radius, material, window):
    request = Request(window=window, m=0, min_q=1.5)
    exact = sphere_modes(Resonator(Sphere(radius), material), request)
    result = score(exact, mie_poles(shell((radius, material), (0.6 * radius, material)), request))
    assert not result.faults and len(result.ratios) == len(exact) >= 3


def test_a_tiny_hollow_shell_has_the_plasmons_of_electrostatics():
    """ω² = ωp²/2 · [1 ± √(1 + 4 l (l + 1) x^(2l+1)) / (2l + 1)], where x is the ratio of the radii."""
    hollow = shell((0.5, Material(1, [Pole(9, 1e-3)])), (0.35, Material(1)))
    dipoles = [x.energy_ev.real for x in mie_poles(hollow, Request(window=(2, 8.8))) if x.degree == 1]
    assert sorted(dipoles) == approx(
        9 * np.sqrt(0.5 + np.array([-1, 1]) * (1 + 8 * 0.7**3) ** 0.5 / 6), rel=1e-3
    )


def test_the_score_sees_a_missing_a_doubled_and_a_wrong_mode():
    ball = Resonator(Sphere(200), SILICON)
    exact, poles = sphere_modes(ball, REQUEST), mie_poles(ball, REQUEST)
    first, second, third, *rest = exact
    spoilt = replace(
        exact, modes=(second, second, replace(third, energy_ev=third.energy_ev * 1.00001), *rest)
    )
    result = score(spoilt, poles)
    assert [len(x) for x in (result.missed, result.extra, result.understated)] == [1, 1, 1]
    assert "TE l=1" in result.missed[0]
    series = Series("bulk modes", "", first.energy_ev, (0.8, 0.85), (-0.04, -0.03))
    result = score(replace(spoilt, series=(series,)), poles)
    assert (result.missed, result.excused) == ([], 1)


@pytest.mark.regression
@pytest.mark.parametrize("seed", [6, 7, 8, 9, 17, 19, 24])
def test_every_mie_pole_is_found_once_with_its_error_below_its_estimate(seed):
    result = check(seed)
    assert not result.faults and result.ratios


def test_the_contest_keeps_runs_beyond_the_peers_and_those_that_fail():
    def row(error, seconds):
        costs = {"time (s)": seconds, "peak memory (GB)": 1}
        return {"case": "", "setting": 0, "error": error, "faults": "" if error else "failed"} | costs

    ours = [row(1e-1, 3), row(1e-4, 5), row(1e-9, 800), row(None, 1)]
    table = ratios(ours, [row(1e-3, 1), row(1e-5, 100), row(1e-4, 200)])
    assert [line["time ratio"] for line in table] == [approx(3), approx(0.5), approx(8), None]


def test_the_peers_process_loads_none_of_our_solver():
    peer = [name for name in PATHS if name.startswith("studies.benchmarks.peer.")]
    ours = [name for module in peer for name in imported_names(module) if package_of(name) in PACKAGES]
    assert ours and all(name.startswith("studies.benchmarks.peer.") for name in ours)


def test_a_reference_holds_the_estimate_to_once_and_sees_each_other_fault():
    def found(**keys):
        mode = {"energy_ev": [1.00002, -0.01], "m": 1, "degeneracy": 2, "symmetry": "TE"}
        wanted = {"energy_ev": [1, -0.01], "uncertainty": 0, "least_q": 49, "loss_rtol": 0.1}
        entry = {"total": 2, "rtol": 1e-3, "symmetry": "TE", "modes": [wanted]}
        return " ".join(faults(entry, {"modes": [mode | {"error_estimate": 3e-5} | keys]}))

    assert found() == found(error_estimate=1e-5, material_error=2e-5) == ""
    assert "but an estimate of 1.0e-05" in found(error_estimate=1e-5)
    assert "not 2" in found(degeneracy=1) and "no mode" in found(symmetry="TM")
    assert all(word in found(energy_ev=[1, -0.02]) for word in ("is allowed", "The loss", "Q below"))
