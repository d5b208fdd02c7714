"""Bands, against solves of single points and against laws."""

import json

import numpy as np
import pytest
from pytest import approx

from qnm_fem import (
    Background,
    Circle,
    Cylinder,
    InputError,
    Lattice,
    Layer,
    Material,
    Resonator,
    find_bands,
    find_modes,
)
from qnm_fem.bands.zone import BlochPoints
from studies.cli import run

RODS = Resonator(Circle(300), Material(10), lattice=Lattice(1000))
KEYS = {"window": (0.7, 0.78), "parity": "Ey z+", "min_q": 30}


@pytest.fixture(scope="module")
def bands():
    return find_bands(RODS, path=[0.1, 0.25], points=31, charges=True, **KEYS)


def test_the_reduced_model_holds_its_errors_against_full_solves(bands):
    (branch,) = bands.branches
    reduced = [mode for mode in branch if mode.method == "reduced"]
    assert bands.converged and len(branch) == 31 and len(reduced) > 20
    for mode in reduced[::8]:
        (exact,) = find_modes(RODS, bloch=mode.bloch, tolerance=1e-7, **KEYS)
        assert abs(mode.energy_ev / exact.energy_ev - 1) <= mode.error_estimate <= 1e-4
        assert abs(mode.q / exact.q - 1) <= mode.q_error <= 0.0101


def test_a_mirror_shares_the_radiation_evenly_and_keeps_its_polarisation(bands):
    above, below = bands[3].radiation
    assert (above.above, below.above, above.numbers) == (True, False, (0,))
    assert (above.share, above.s, above.p, abs(above.degrees)) == approx((0.5, 1, 0, 90))


def test_the_peak_of_q_carries_a_charge(bands):
    (charged,) = (mode for mode in bands if mode.charge)
    assert abs(charged.charge) == 1 and charged.bloch[0] == approx(0.2206, abs=0.005)


def test_branches_of_an_empty_lattice_cross_as_straight_lines():
    glass = Material(2.25)
    empty = Resonator(
        Circle(300), glass, background=glass, lattice=Lattice(vectors=[[1000, 0, 0], [0, 0, 700]])
    )
    bands = find_bands(
        empty, window=(0.25, 0.6), grid=[[0.36, 0.66, 6], [0, 0, 1]], parity="Ey", tolerance=1e-3
    )
    scale = 2 * np.pi / 1000 / 1.5 / empty.wavenumber_per_ev
    rising, falling = ([mode.energy_ev.real / scale for mode in branch] for branch in bands.branches)
    assert rising == approx(bands.points.bloch[:, 0], rel=1e-3)
    assert falling == approx(1 - bands.points.bloch[:, 0], rel=1e-3)


@pytest.mark.parametrize("x", [500, -500])
def test_k_is_a_corner_of_a_hexagonal_zone(x):
    lattice = Lattice(vectors=[[1000, 0, 0], [x, 866.0254, 0]])
    path = BlochPoints.path(lattice, points=20)
    lengths = {
        name: np.linalg.norm(path.bloch[i] @ lattice.reciprocal) * 1000 / np.pi for i, name in path.corners
    }
    assert len(path.bloch) == 20 and lengths == approx({"Γ": 0, "M": 2 / 3**0.5, "K": 4 / 3})


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"path": ["G", "M"]}, "no point of this zone"),
        ({"path": "GX"}, "two corners"),
        ({"path": [0.1, 0.1]}, "same as the corner before"),
        ({"path": [[0, 0], [0.5, 0]]}, r"path\[0\]"),
        ({"points": 1}, "points must be"),
        ({"grid": [0, 0.5, 11]}, "first, last, count"),
        ({"grid": [[0, 0.5, 3]], "path": [0, 0.5]}, "both given"),
        ({"window": None, "near": 0.7}, "Give a window"),
    ],
)
def test_bad_points_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        find_bands(RODS, **KEYS | keys)


def test_the_command_writes_tables_and_a_figure(tmp_path, capsys):
    (case := tmp_path / "rods.toml").write_text(
        "materials.rod.eps = 10\nlattice.period = 1000\n"
        'bodies.rod = { shape = "circle", material = "rod", radius = 300 }\n'
        'solve = { window = ["0.52 eV", "0.56 eV"], parity = "Ey z+", min_q = 30, tolerance = 1e-3 }\n'
        "bands = { path = [0, 0.05], points = 3 }\n"
    )
    assert run(["bands", str(case), "--json", "--out", str(tmp_path / "out")]) == 0
    centre, middle, end = (point["modes"][0] for point in json.loads(capsys.readouterr().out)["points"])
    # Beside a bound state that a mirror protects, Q falls as 1/k².
    assert centre["bound"] == "continuum" and middle["q"] == approx(4 * end["q"], rel=0.05)
    assert {"bands.csv", "bands-orders.csv", "bands.png", "case.resolved.toml"} <= {
        x.name for x in (tmp_path / "out").iterdir()
    }


@pytest.mark.regression
def test_bands_on_two_ranks_equal_those_on_one(python, slepc, tmp_path):
    (path := tmp_path / "rods.toml").write_text(
        'lattice.period = 1000\nbodies.rod = { shape = "circle", radius = 300, material = "silicon" }\n'
        'solve = { window = ["0.6 eV", "0.7 eV"], min_q = 20, parity = "Ey z+", tolerance = 1e-3 }\n'
        "bands = { path = [0.02, 0.06], points = 7 }\n"
    )
    one, two = (python("-m", "studies", "bands", path, "--json", ranks=n).json["points"] for n in (1, 2))
    energies = [[complex(*mode["energy_ev"]) for x in points for mode in x["modes"]] for points in (one, two)]
    assert len(energies[0]) >= 7 and energies[1] == pytest.approx(energies[0], rel=1e-7)


def test_a_turn_protects_a_bound_state_that_the_mesh_has_no_mirror_for():
    keys = {"window": (0.52, 0.56), "min_q": 30, "tolerance": 1e-3}
    (mirrored,) = find_modes(RODS, parity="Ey x- z+", **keys)
    (whole,) = (x for x in find_modes(RODS, parity="Ey", symmetry="none", **keys) if x.q > 1e5)
    assert whole.energy_ev.imag == 0 and whole.bound == mirrored.bound == "continuum"
    assert whole.energy_ev == approx(mirrored.energy_ev, rel=1e-3)


@pytest.mark.regression
def test_the_band_of_a_slab_leaves_its_bound_state_as_a_single_solve_says():
    hole, slab = Cylinder(80, 200, center=(0, 0, -100)), Background(layers=[Layer(Material(12), 200)])
    crystal = Resonator(hole, Material(1), background=slab, lattice=Lattice([600, 300]))
    keys = {"window": (0.75, 0.82), "parity": "y- z+", "min_q": 100, "tolerance": 4e-4}
    bands = find_bands(crystal, path=["G", [0.12, 0]], points=7, **keys)
    centre, *others = bands.branches[0]
    assert bands.converged and centre.bound == "continuum" and not any(x.bound for x in others)
    mode = [x for x in others if x.method == "reduced" and x.radiation][-1]
    (solved,) = find_modes(crystal, bloch=mode.bloch, **keys)
    assert mode.energy_ev == approx(solved.energy_ev, rel=mode.error_estimate)
    assert mode.q == approx(solved.q, rel=mode.q_error)
    # On a mirror line, a mode that is odd radiates the s wave alone.
    assert [(x.share, abs(x.s)) for x in mode.radiation] == [approx((0.5, 1), abs=1e-3)] * 2
