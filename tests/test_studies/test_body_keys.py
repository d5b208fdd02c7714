"""The keys that place, cut and repeat bodies, and [parameters]: their meaning, storage and refusals."""

from pathlib import Path

import numpy as np
import pytest

from qnm_fem import InputError, Resonator
from studies import load_case, parse_case
from studies.case.files.portable import Portable, differences

EXAMPLES = Path(__file__).parents[2] / "studies" / "examples"
SOLVE = 'solve = { window = ["0.8 eV", "0.9 eV"], m = [0], parity = "TE", tolerance = 1e-3 }\n'
EVERY_KEY = """
parameters = { h = "0.05 um", r = "2 * h", n = 2, tilt = 20 }
materials.crystal.eps = [4, 5, 6]
background.layers = [{ repeat = "n", layers = [{ material = "gold", thickness = "h / 5" }] }]
[bodies.a]
shape = "capsule"
material = "crystal"
radius = "h"
height = "4 * h"
center = [0, "r"]
bottom = 0
rotate = { axis = "y", degrees = "tilt" }
turn_material = true
clip = { x_max = "h" }
minus = [{ shape = "sphere", radius = "h / 2", center = [0, "r", "r"] }]
repeat = { pattern = "circular", count = 3, radius = "9 * r", omit = [1] }
[bodies.b]
shape = "box"
size = ["r", "r"]
bottom = "h"
layers = [{ material = "gold", thickness = "h" }, { material = "silicon", thickness = 10 }]
repeat = { pattern = "grid", count = [2, 1], pitch = "2 * r", shift = { site = [0, 0], by = [0, "h"] } }
[bodies.c]
shape = "placed"
material = "silicon"
base = { shape = "sphere", radius = "r", intersect = { shape = "sphere", radius = "r", center = [0, 0, 9] } }
rotate = { axis = [1, 0, 0], degrees = 90, about = [0, 0, "9 * r"] }
[bodies.d]
shape = "revolved"
material = "silicon"
profile = [[2000, 0], [2100, 0], [2100, "h"]]
center = "drawn"
repeat = { pattern = "concentric", count = 2, pitch = 200 }
"""
STORED = """
parameters = { h = 100 }
[bodies.disk]
shape = "cylinder"
radius = "2 * h + 20"
bottom = 0
rotate = { axis = "x", degrees = 180 }
clip = { z_max = "0.9 * h + 10" }
minus = { shape = "cylinder", radius = 20, height = 900, center = [0, 0, 0] }
layers = [{ material = "silicon", thickness = "h" }]
repeat = { pattern = "row", count = 2, step = [0, 0, "h + 60"] }
"""


def body(keys, top="", shape='shape = "sphere", radius = 100'):
    return f'{top}\nbodies.a = {{ {shape}, material = "silicon"{", " * bool(keys)}{keys} }}\n{SOLVE}'


def notes(text):
    return " ".join(parse_case(text).resonator.notes)


def test_every_key_survives_the_resolved_case_with_its_formula():
    case = parse_case(SOLVE + EVERY_KEY)
    again = parse_case(Portable.of(case).text())
    assert again.resonator == case.resonator and again.document() == case.document()
    rewritten = parse_case(SOLVE + EVERY_KEY.replace('"0.05 um"', "60").replace("tilt = 20", "tilt = 30"))
    assert again.resonator.with_parameters({"h": 60, "tilt": 30}) == rewritten.resonator
    assert "parameters.h" in differences(case, rewritten)


def test_written_out_bodies_can_be_stored_too():
    case = parse_case(SOLVE + EVERY_KEY)
    plain = type(case)(Resonator(case.resonator.bodies), case.solve)
    assert parse_case(Portable.of(plain).text()).resonator.scene == plain.resonator.scene


def test_a_crystal_turns_with_its_body_or_warns():
    text = body('rotate = { axis = "y", degrees = 90 }, KEY', "materials.silicon.eps = [4, 5, 6]")
    turned = parse_case(text.replace("KEY", "turn_material = true")).resonator
    assert turned.materials[0].eps_tensor == pytest.approx(np.diag([6, 5, 4])) and not turned.notes
    assert "turn_material = true" in notes(text.replace(", KEY", ""))


def test_the_keys_survive_a_stored_result_and_a_resumed_sweep(cli, tmp_path):
    from studies import load_modes

    (path := tmp_path / "case.toml").write_text(SOLVE + "sweep.vary.h = [98, 102]\n" + STORED)
    assert cli("solve", path, "--out", tmp_path / "one").status == 0
    stored, given = load_modes(tmp_path / "one" / "modes.h5").resonator, load_case(path).resonator
    assert stored.with_parameters({"h": 90}) == given.with_parameters({"h": 90}) != given
    first = cli("sweep", path, "--out", tmp_path / "many", "--json")
    assert first.status == 0, first.err
    records = {x: x.stat().st_mtime_ns for x in (tmp_path / "many" / "points").iterdir()}
    again = cli("sweep", tmp_path / "one" / "case.resolved.toml", "--out", tmp_path / "many", "--json")
    assert again.status == 0 and records == {x: x.stat().st_mtime_ns for x in records} and len(records) >= 2
    low, high = (point["modes"][0]["energy_ev"][0] for point in again.json["points"])
    assert low > high


def test_the_examples_equal_their_bodies_written_out():
    assert all(
        len((EXAMPLES / f"{x}.toml").read_text().splitlines()) <= 30 for x in ("micropillar", "l3-cavity")
    )
    pillar = load_case(EXAMPLES / "micropillar.toml").resonator
    indices = [2.95, 3.5] * 40
    heights = [950 / (4 * n) * (4 if i == 49 else 1) for i, n in enumerate(indices)]
    bodies = list(pillar.bodies.values())[::-1]
    assert [x.shape.bounds[1, 2] for x in bodies] == pytest.approx(np.cumsum(heights), rel=1e-13)
    assert [x.material.eps**0.5 for x in bodies] == pytest.approx(indices) and not pillar.notes
    holes = [(x, j) for j in range(-5, 6) for x in np.arange(-8 + j % 2 / 2, 8.1) if j or abs(x) > 1]
    places = [(420 * x * (1.075 if (abs(x), j) == (2, 0) else 1), 210 * 3**0.5 * j, -126) for x, j in holes]
    cavity = load_case(EXAMPLES / "l3-cavity.toml").resonator
    assert np.array([x.center for x in cavity.scene.shapes]) == pytest.approx(np.array(places))


def test_surprises_are_named():
    ring = 'shape = "revolved", profile = [[100, 0], [200, 0], [200, 50]]'
    assert 'center = "drawn"' in notes(body("", shape=ring))
    assert not any(
        notes(body(x, shape=ring)) for x in ('center = "drawn"', "center = [0, 0, 0]", "bottom = 0")
    )
    assert "takes nothing away" in notes(
        body('minus = { shape = "sphere", radius = 5, center = [0, 0, 300] }')
    )
    cover = 'bodies.b = { shape = "box", size = [SIDE, SIDE, SIDE], material = "gold" }'
    assert '"a" lies wholly inside' in notes(body("") + cover.replace("SIDE", "200"))
    assert not notes(body("") + cover.replace("SIDE", "199"))
    held, standing = (
        parse_case(body(x, 'background.substrate = "gold"')).resonator
        for x in ("center = [0, 0, 100]", "bottom = 0")
    )
    assert "lifts off the surface on which it stood by 10." in held.with_parameters({"a.radius": 90}).notes[0]
    assert "sinks into" in held.with_parameters({"a.radius": 110}).notes[0]
    assert not standing.with_parameters({"a.radius": 90}).notes
    with pytest.raises(InputError, match="no effect"):
        standing.with_parameters({"a.center.z": 90})


def test_arithmetic_has_the_usual_order():
    text = body("", 'parameters = { b = "-lambda^2 + 2^3^2 / 4 * cos(pi)", lambda = "1e1 − 7" }')
    assert parse_case(text).resonator.parameter("b") == -9 - 128


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (body("", 'parameters = { p = "q", q = "2 * p" }'), "parameters.p depends on itself"),
        (body(f'bottom = "{"-" * 50}1"'), "bodies.a.bottom is"),
        (body(f'bottom = "{"(" * 240}1{")" * 240}"'), "bodies.a.bottom is"),
        (body("bottom = \"open('x')\""), "not arithmetic"),
        (body('bottom = "pi.real"'), "not arithmetic"),
        (body('bottom = "9^9^9"'), "no finite real value"),
        (body('center = [0, "1/0", 0]'), "bodies.a.center[1] is"),
        (body('bottom = "hieght"', "parameters.height = 1"), 'Did you mean "height"'),
        (body('repeat = { pattern = "grid", count = [999, 999, 999], pitch = 300 }'), "bodies.a.repeat"),
        (body('repeat = { pattern = "hexagonal", rings = 900, pitch = 300 }'), "limit is 1,000"),
        (body('repeat = { pattern = "row", count = 3, step = [300, 0], omit = 3 }'), "no site"),
        (body('repeat = { pattern = "concentric", count = 3, pitch = 300 }'), "bodies.a"),
        (body("layers = { repeat = 999, layers = { repeat = 999, layers = LAYER } }"), "limit is 1,000"),
        (body("layers = { repeat = 300, layers = LAYER }"), "only 200 high"),
        (body("clip = { z_min = 100 }"), "bodies.a: Nothing is left"),
        (body('minus = { shape = "box", size = [200, 200, 200] }'), "Nothing is left"),
        (body("rotate = { axis = [0, 0, 0], degrees = 3 }"), "bodies.a.rotate.axis is zero"),
        (body('center = "drawn"'), "bodies.a.center is"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_keys_exit_2_with_their_place(text, message, cli, tmp_path, no_meshing):
    text = text.replace("LAYER", '{ material = "gold", thickness = 1 }')
    (path := tmp_path / "case.toml").write_text(text, encoding="utf-8")
    done = cli("solve", path)
    assert done.status == 2 and message in " ".join(done.err.split())


def test_joined_faces_keep_bottom_and_the_parameters():
    from qnm_fem.problem.rounding_errors import with_faces_joined

    disk = 'shape = "cylinder", radius = 300, height = 67.857'
    upper = f'bodies.b = {{ {disk}, bottom = 67.86, material = "gold" }}'
    joined, note = with_faces_joined(
        parse_case(body("bottom = 0", "parameters.p = 1", disk) + upper).resonator
    )
    one, other = joined.scene.shapes
    assert note and one.bounds[1, 2] == pytest.approx(other.bounds[0, 2], abs=1e-10)
    assert joined.parameter("p") == 1 and joined.parameter("b.bottom") == pytest.approx(67.86, abs=0.003)


def test_a_design_varies_a_parameter_and_its_tied_sizes(cli, tmp_path):
    goal = 'design = { goal = "frequency", frequency = "0.86 eV", vary = { v = [0.8, 1.2] } }'
    shell = 'shape = "sphere", radius = "200 * v^(1/3)", minus = { shape = "sphere", radius = "60 / v" }'
    (path := tmp_path / "case.toml").write_text(text := body("", f"parameters.v = 1\n{goal}", shell))
    done = cli("design", path, "--json")
    assert done.status == 0, done.err
    path.write_text(text.replace("parameters.v = 1", f"parameters.v = {done.json['parameters']['v']}"))
    assert cli("solve", path, "--json").json["modes"][0]["energy_ev"][0] == pytest.approx(0.86, rel=1e-3)
