"""`qnm-fem fit`, and measured data in a case."""

import json
import tomllib

import numpy as np
import pytest
import tomli_w

from geometry import InputError
from qnm_fem.materials.builtin import BUILTIN
from studies import load_case, parse_case
from studies.cli import run

BODY = '[bodies.ball]\nshape = "sphere"\nradius = 50\nmaterial = "film"\n'


@pytest.fixture
def path(tmp_path):
    nm = np.arange(400, 1401, 50)
    index = np.sqrt(BUILTIN["gold"].permittivity(1239.841984 / nm))
    rows = "".join(f"{x};{n.real:.6f};{n.imag:.6f}\r\n" for x, n in zip(nm, index, strict=True))
    (tmp_path / "film.csv").write_bytes(f"Gold\r\nλ (nm);n;k\r\n{rows.replace('.', ',')}".encode("utf-16"))
    return tmp_path / "film.csv"


def test_the_json_holds_the_model_and_its_error_at_the_points_of_the_data(path, capsys):
    assert run(["fit", str(path), "--range", "500 nm", "1200 nm", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    w = np.array(result["energy_ev"])
    assert 1239.841984 / w == pytest.approx(np.arange(1200, 499, -50))
    model = result["eps"] - sum(
        p["plasma_ev"] ** 2 / (w**2 - p["resonance_ev"] ** 2 + 1j * p["damping_ev"] * w)
        for p in result["poles"]
    )
    fitted, data = (np.array(result[key]) @ [1, 1j] for key in ("eps_fit", "eps_data"))
    assert fitted == pytest.approx(model, rel=1e-12)
    assert data == pytest.approx(BUILTIN["gold"].permittivity(w), rel=1e-5)
    assert result["max_relative_error"] == pytest.approx(np.abs(fitted / data - 1).max())


def test_the_saved_material_is_the_one_that_a_case_fits(path):
    folder, before = path.parent, path.read_bytes()
    assert run(["fit", str(path), "--range", "500 nm", "1200 nm", "--out", str(folder)]) == 0
    assert (folder / "film-fit.png").read_bytes().startswith(b"\x89PNG") and path.read_bytes() == before
    (folder / "a.toml").write_bytes((folder / "film-fit.toml").read_bytes() + BODY.encode())
    (folder / "b.toml").write_text(
        '[materials.film]\nfile = "film.csv"\nfit = ["1200 nm", "500 nm"]\n' + BODY
    )
    pasted, fitted = (load_case(folder / name).materials["film"] for name in ("a.toml", "b.toml"))
    assert pasted == fitted and len(fitted.poles) == 2


def test_a_poor_fit_is_shown_with_status_3(path, capsys):
    assert run(["fit", str(path), "--max-poles", "1", "--tolerance", "0.05"]) == 3
    shown = capsys.readouterr()
    assert "POOR FIT" in shown.out and "raise max_poles" in shown.err


def test_a_range_with_no_unit_is_bad_input(path, capsys):
    assert run(["fit", str(path), "--range", "500", "1200"]) == 2
    assert "--range" in capsys.readouterr().err


def test_the_default_range_surrounds_the_frequencies_of_the_case(path):
    case = path.with_name("case.toml")
    case.write_text(f'[materials.film]\nfile = "film.csv"\n{BODY}[solve]\nwindow = ["1.5 eV", "2 eV"]')
    assert load_case(case).materials["film"].valid_ev == pytest.approx((1.5 / 1.25, 2 * 1.25))


def test_a_mode_outside_the_fitted_range_gets_a_warning(path, cli):
    case = path.with_name("case.toml")
    film = '[materials.film]\nfile = "film.csv"\nfit = ["700 nm", "1200 nm"]\n'
    solve = '[solve]\nwindow = ["2.1 eV", "2.4 eV"]\nm = 1\ntolerance = 1e-2'
    case.write_text(f"{film}[materials.water]\nn = 1.33\n[background]\nmaterial = 'water'\n{BODY}{solve}")
    outcome = cli("solve", case, "--json")
    assert outcome.json["modes"] and "Fit a wider range" in " ".join(outcome.err.split())


def test_a_file_for_each_axis_makes_a_crystal_that_a_resolved_case_keeps():
    pages = {axes: f"refractiveindex.info:TiO2/Devore-{ray}" for axes, ray in (("xy", "o"), ("z", "e"))}
    raw = tomllib.loads(BODY + '[solve]\nwindow = ["600 nm", "900 nm"]')
    case = parse_case(raw | {"materials": {"film": {"file": pages}}})
    rutile = case.materials["film"]
    # Devore, J. Opt. Soc. Am. 41, 416 (1951), at 0.7 µm.
    ordinary, other = 5.913 + 0.2441 / (0.49 - 0.0803), 7.197 + 0.3322 / (0.49 - 0.0843)
    assert rutile.tensor(1239.842 / 700) == pytest.approx(np.diag([ordinary, ordinary, other]), rel=1e-3)
    again = parse_case(tomli_w.dumps(case.document())).materials["film"]
    assert again == rutile
    assert [(x.difference, x.axes) for x in again.misfit] == [(x.difference, x.axes) for x in rutile.misfit]
    with pytest.raises(InputError, match="one for each axis"):
        parse_case(raw | {"materials": {"film": {"file": {"xy": pages["xy"]}}}})


def test_a_resolved_case_gives_the_built_in_material_with_its_range():
    case = parse_case(BODY.replace("film", "gold"))
    assert "valid" not in case.document()["materials"]["gold"]
    assert parse_case(case.document()).materials["gold"].valid_ev == BUILTIN["gold"].valid_ev


def test_the_materials_command_lists_names_that_fit_takes(cli):
    assert "gold" in cli("materials").out
    pages = {row["name"]: row for row in cli("materials", "Au", "--json").json["materials"]}
    assert pages["main/Au/Johnson"]["range_ev"] == pytest.approx([1239.842 / 1937, 1239.842 / 187.9])
    assert cli("fit", "refractiveindex.info:main/Au/Johnson", "--range", "600 nm", "900 nm").status == 0
    assert cli("materials", "unobtainium").status == 2
