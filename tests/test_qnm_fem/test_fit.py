"""The fit finds the poles that made the data, is passive, and says when it is poor."""

import numpy as np
import pytest

from geometry import InputError
from qnm_fem import Material, Pole
from qnm_fem.materials.builtin import BUILTIN
from qnm_fem.materials.measured.catalogue import entry_of
from qnm_fem.materials.measured.fit import fit_file, material_from_file, read_optical
from qnm_fem.materials.measured.pole_search import is_clear

GOLD = BUILTIN["gold"]
VISIBLE = np.linspace(1.0, 2.5, 31)


@pytest.fixture
def table(tmp_path):
    def write(energy, eps, name="data.csv"):
        rows = np.column_stack([energy, np.real(eps), np.imag(eps)])
        np.savetxt(tmp_path / name, rows, header="eV eps1 eps2")
        return tmp_path / name

    return write


def parameters(material):
    return [material.eps, *(v for p in material.poles for v in (p.plasma, p.damping, p.resonance))]


def test_the_built_in_materials_are_the_papers():
    # Yan, Lalanne and Qiu (2020) write gold as 6 [1 − Drude − Lorentz].
    w = 1.3
    gold = 6 * (1 - 3.54**2 / (w**2 + 0.04j * w) - 1.5**2 / (w**2 - 3.01**2 + 0.88j * w))
    expected = {"air": 1, "silver": 1 - 81 / (w**2 + 0.021j * w), "gold": gold, "silicon": 3.6**2}
    assert {name: BUILTIN[name].permittivity(w) for name in expected} == pytest.approx(expected)
    assert all(m.source for name, m in BUILTIN.items() if name not in ("air", "pec"))


@pytest.mark.parametrize(
    ("material", "energy"),
    [
        (Material(2.25), VISIBLE),
        (BUILTIN["silver"], VISIBLE),
        (GOLD, VISIBLE),
        (Material(1.5, [Pole(9, 0, 10)]), VISIBLE),
        (Material(6.5, [Pole(0.18, 0.0006, 0.0983)]), np.linspace(0.08, 0.13, 3000)),
        (Material(2.3, [Pole(0.3, 0.03, 1.6), Pole(0.5, 0.08, 2.1)]), np.linspace(1, 2.5, 400)),
    ],
    ids=["constant", "drude", "drude-lorentz", "sellmeier", "phonon", "excitons"],
)
def test_exact_data_give_back_their_poles_and_no_more(table, material, energy):
    fit = fit_file(table(energy, material.permittivity(energy)))
    assert parameters(fit.material) == pytest.approx(parameters(material), rel=1e-3, abs=1e-6)
    assert fit.max_relative_error < 1e-4 and not fit.problem
    inside = any(energy[0] < pole.resonance < energy[-1] for pole in material.poles)
    assert any("pile up" in warning for warning in fit.warnings) == inside


def test_a_metal_in_the_terahertz_range(table):
    energy = np.geomspace(4e-4, 1e-2, 20)
    assert fit_file(table(energy, GOLD.permittivity(energy))).max_relative_error < 1e-3


def test_noise_earns_no_pole_and_the_result_repeats(table):
    noise = 0.006 * np.random.default_rng(1).uniform(-1, 1, (2, len(VISIBLE)))
    eps = GOLD.permittivity(VISIBLE) * (1 + noise[0] + 1j * noise[1])
    first, second = (fit_file(table(VISIBLE, eps, name)).material for name in ("a.csv", "b.csv"))
    assert parameters(first) == parameters(second)
    assert len(first.poles) == 2 and all(is_clear(pole, 1.0, 2.5) for pole in first.poles)
    dense = np.linspace(1.0, 2.5, 2000)
    assert np.abs(first.permittivity(dense) / GOLD.permittivity(dense) - 1).max() < 0.01


def test_measured_gold(tmp_path):
    # Johnson and Christy, Phys. Rev. B 6, 4370 (1972), every second point.
    path = tmp_path / "gold.txt"
    path.write_text(
        "nm n k\n495.9 1.04 1.833\n548.6 0.43 2.455\n616.8 0.21 3.272\n"
        "704.5 0.13 4.103\n821.1 0.16 5.083\n984 0.22 6.35\n1216 0.35 8.145"
    )
    fit = fit_file(path, ("500 nm", "1200 nm"))
    assert fit.max_relative_error < 0.025 and len(fit.material.poles) <= 3 and len(fit.energy_ev) == 5
    assert fit.material.valid_ev == pytest.approx((1239.842 / 1200, 1239.842 / 500))
    assert fit.material.name == "gold" and "gold.txt" in fit.material.source


def test_a_tolerance_gets_the_fewest_poles_that_meet_it(table):
    path = table(VISIBLE, GOLD.permittivity(VISIBLE))
    fits = [fit_file(path, (1.0, 1.8), tolerance=tolerance) for tolerance in (0.05, 1e-5)]
    assert [len(fit.material.poles) for fit in fits] == [1, 2]
    assert fits[0].max_relative_error < 0.05 and fits[1].max_relative_error < 1e-5


def test_data_that_break_causality_give_a_passive_model_that_is_refused(table):
    # Where there is no loss, a causal ε rises with the frequency.
    path = table(VISIBLE, 10 - 3 * VISIBLE + 0.01j)
    fit = fit_file(path, max_poles=2)
    assert fit.material.eps >= 1 and (fit.material.permittivity(np.geomspace(1e-4, 1e4, 999)).imag >= 0).all()
    with pytest.raises(InputError, match="the fit is poor"):
        material_from_file(path, max_poles=2)
    assert material_from_file(path, tolerance=0.9).poles == ()


def test_a_loss_that_the_poles_miss_is_said(table, caplog):
    # Below a band edge the loss falls faster than any Lorentz tail.
    eps = Material(1, [Pole(11, 0, 3.5)]).permittivity(VISIBLE) + 0.4j * np.exp(8 * (VISIBLE - 2.5))
    material_from_file(table(VISIBLE, eps), max_poles=1)
    assert "not to be trusted" in caplog.text


def test_a_range_past_the_data_is_refused_or_cut(table):
    path = table(VISIBLE, BUILTIN["silver"].permittivity(VISIBLE))
    with pytest.raises(InputError, match="the data cover 1 to 2.5 eV"):
        fit_file(path, (2, 3))
    with pytest.raises(InputError, match="the data cover"):
        fit_file(path, (3, 4), clip=True)
    fit = fit_file(path, (2, 3), clip=True)
    assert fit.material.valid_ev == (2, 2.5) and "covers only" in fit.warnings[0]


@pytest.mark.parametrize("ends", [(1.51, 1.52), (1.0, 1.01), (2.49, 2.5), (1.49, 1.56)])
def test_a_range_between_points_is_widened(table, ends):
    fit = fit_file(table(VISIBLE, GOLD.permittivity(VISIBLE)), ends)
    assert len(fit.energy_ev) >= 3 and "widened" in fit.warnings[0]
    energy = np.linspace(*ends, 5)
    assert fit.material.permittivity(energy) == pytest.approx(GOLD.permittivity(energy), rel=0.01)


def test_a_flawed_row_is_refused_only_where_it_is_used(tmp_path):
    path = tmp_path / "film.csv"
    rows = "eV,n,k\n1,1.5,-0.1\n" + "".join(f"{energy},1.5,0\n" for energy in range(2, 9)) + "8,1.9,0"
    path.write_text(rows)
    with pytest.raises(InputError, match=r"film.csv: line 2: k is negative \(-0.1\)"):
        fit_file(path, (1.5, 6))
    with pytest.raises(InputError, match="line 9 and line 10 give n = 1.5 and 1.9"):
        fit_file(path, (3, 8))
    fit = fit_file(path, (2, 6))
    assert fit.material.eps == 2.25 and all("outside the fitted range" in w for w in fit.warnings)


def test_an_edited_file_is_fitted_anew(table):
    assert [material_from_file(table(VISIBLE, eps + 0 * VISIBLE)).eps for eps in (2, 3)] == [2, 3]


@pytest.mark.parametrize("keys", [{"tolerance": 2.5}, {"tolerance": 0}, {"max_poles": 99}, {"columns": 3}])
def test_bad_options_are_named(table, keys):
    with pytest.raises(InputError, match=f"^{next(iter(keys))}"):
        fit_file(table(VISIBLE, VISIBLE), **keys)


@pytest.mark.parametrize(
    ("entry", "ends", "error"),
    [
        ("Si/Green-2008", (1.55, 3.1), 0.01),
        ("Ag/Johnson", (1.55, 3.5), 0.02),
        ("WS2/Munkhbat-o", (1.4, 2.5), 0.01),
    ],
)
def test_ordinary_requests_get_a_close_fit_with_no_gain(entry, ends, error):
    fit = fit_file(f"refractiveindex.info:{entry}", ends, margin=1.25)
    assert not fit.problem and fit.max_relative_error < error
    assert (fit.material.permittivity(np.geomspace(1e-6, 1e6, 500_001)).imag >= 0).all()


def test_a_small_loss_is_held_to_its_own_size():
    fit = fit_file("refractiveindex.info:Si/Green-2008", ("450 nm", "900 nm"), margin=1.25)
    assert fit.eps_data.imag.min() < 2e-3 * fit.eps_data.real.min()
    assert fit.eps_fit.imag == pytest.approx(fit.eps_data.imag, rel=0.05)
    assert all(is_clear(pole, *fit.range_ev) for pole in fit.material.poles)


def test_scatter_gets_the_smooth_model_and_stays_in_the_misfit(table):
    energy = np.linspace(1, 2.2, 80)
    noise = 0.03 * np.random.default_rng(2).normal(size=(2, 80))
    true = GOLD.permittivity(energy)
    material = material_from_file(table(energy, true.real * (1 + noise[0]) + 1j * true.imag * (1 + noise[1])))
    off = np.abs(material.permittivity(energy) - true)
    assert len(material.poles) <= 3 and (off < 0.03 * np.abs(true)).all()
    bars = [np.abs(material.misfit[0].around(w - 0.05j, material.eps_law)).max() for w in energy]
    assert (off < bars).all()


def test_a_slightly_negative_k_is_noise_unless_all_are(tmp_path):
    path = tmp_path / "film.csv"
    path.write_text("eV,n,k\n" + "".join(f"{1 + i / 10},1.5,{-0.001 * (i % 2)}\n" for i in range(9)))
    fit = fit_file(path)
    assert fit.material.is_lossless and "taken as 0" in fit.warnings[0]
    path.write_text("eV,n,k\n1,1.5,-0.001\n2,1.5,-0.002\n3,1.5,-0.003")
    with pytest.raises(InputError, match="change the sign"):
        fit_file(path)


@pytest.mark.parametrize(
    ("name", "entry"), [("gold", "Au/Johnson"), ("silver", "Ag/Johnson"), ("silicon", "Si/Green-2008")]
)
def test_a_built_in_material_is_within_a_tenth_of_the_data_in_its_range(name, entry):
    material, data = BUILTIN[name], read_optical(entry_of(f"refractiveindex.info:{entry}")[1])
    energy = np.linspace(max(material.valid_ev[0], data.span_ev[0]), material.valid_ev[1], 100)
    assert np.abs(material.permittivity(energy) / data.permittivity(energy) - 1).max() < 0.1


@pytest.mark.parametrize("page", ["data/main/Xy/nk/Doe.yml", "database/data-nk/main/Xy/Doe.yml"])
def test_an_entry_comes_from_the_users_copy_of_the_database(tmp_path, monkeypatch, page):
    (tmp_path / page).parent.mkdir(parents=True)
    (tmp_path / page).write_text("DATA:\n- type: formula 5\n  wavelength_range: 0.4 1\n  coefficients: 1.5")
    monkeypatch.setenv("QNM_FEM_DATABASE", str(tmp_path))
    assert material_from_file("refractiveindex.info:xy/doe").eps == 2.25
    with pytest.raises(InputError, match="Xy/Doe"):
        material_from_file("refractiveindex.info:Xy/Do")


@pytest.mark.parametrize(
    ("entry", "nm", "n"),
    # Malitson (1965) at the d line, and Devore's formula (1951) worked out by hand.
    [("SiO2/Malitson", 587.6, 1.45846), ("TiO2/Devore-o", 1000, (5.913 + 0.2441 / 0.9197) ** 0.5)],
)
def test_formulas_of_the_packaged_database(entry, nm, n):
    data = read_optical(entry_of(f"refractiveindex.info:{entry}")[1])
    assert data.permittivity(np.array([1239.842 / nm])) == pytest.approx([n**2], rel=1e-5)
