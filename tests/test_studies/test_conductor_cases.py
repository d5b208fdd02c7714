"""Conductors in case files, in JSON and in stored results."""

import pytest

from qnm_fem import PEC
from studies import load_case, load_modes

CASE = """
length_unit = "mm"
materials.copper.conductivity = 5.8e7
background.material = "{walls}"
bodies.cavity = {{ shape = "cylinder", radius = 30, height = 20, material = "air" }}
solve = {{ window = ["3 GHz", "4 GHz"], m = [0], skin = "{skin}" }}
"""


@pytest.mark.parametrize(("walls", "skin"), [("pec", "meshed"), ("copper", "impedance")])
def test_walls_survive_a_resolved_case_and_a_stored_result(cli, tmp_path, walls, skin):
    (path := tmp_path / "case.toml").write_text(CASE.format(walls=walls, skin=skin))

    done = cli("solve", path, "--json", "--out", tmp_path / "out")

    (row,), (mode,) = done.json["modes"], load_modes(tmp_path / "out" / "modes.h5")
    resolved = load_case(tmp_path / "out" / "case.resolved.toml")
    assert (row["q"] is None) == (walls == "pec")
    assert resolved.solve.numerics.skin == skin
    for resonator in (resolved.resonator, mode.resonator):
        assert (resonator.background.material.medium == PEC.medium) == (walls == "pec")
    assert mode.fields.space.is_closed and len(mode.fields.space.sheets) == (walls == "copper")
    assert mode.electric([0, 0, 0]).any() and not mode.electric([31, 0, 0]).any()
