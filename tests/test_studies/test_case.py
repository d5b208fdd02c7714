"""Case files: what they may hold, how people save them, and what is refused."""

import copy
import tomllib
from pathlib import Path

import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

from geometry import Cylinder, InputError
from qnm_fem import units
from studies import load_case, parse_case
from studies.case.files.portable import Portable, differences

EXAMPLES = sorted((Path(__file__).parents[2] / "studies" / "examples").glob("*.toml"))
CASE = """\
# Ein Stäbchen, 0.2 µm
length_unit = "µm"

[materials.metal]
eps = 2.0
poles = [{ plasma = "9 eV", damping = "0.021 eV" }]

[materials.glass]
n = 1.5

[background]
layers = [{ material = "glass", thickness = 0.05 }]
substrate = "metal"

[bodies.rod]
shape = "cylinder"
material = "silicon"
radius = 0.2
height = 0.4
center = [0, 0, 0.2]

[solve]
window = ["0.65 eV", "1.1 µm"]
m = [1]

[sweep]
vary = { "rod.radius" = [0.19] }
"""


def test_a_case_gives_its_resonator_and_its_request():
    case = parse_case(CASE)
    rod, stack = case.resonator.bodies["rod"], case.resonator.background
    assert rod.shape == Cylinder(0.2, 0.4, center=(0, 0, 0.2)) and rod.material.eps == 12.96
    assert stack.layers[0].material.eps == 2.25 and stack.substrate.poles[0].damping == 0.021
    assert case.resonator.length_unit == "um"
    assert case.request.range_ev == pytest.approx((0.65, 1.239841984 / 1.1))
    assert (case.request.m, case.request.min_q, case.request.tolerance) == ((1,), 2, 1e-4)


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"])
def test_any_encoding_and_line_end_give_the_same_case(encoding, line_end, tmp_path):
    (path := tmp_path / "rod.toml").write_bytes(CASE.replace("\n", line_end).encode(encoding))
    assert load_case(path) == parse_case(CASE)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("µ", "μ"),
        ("µm", "UM"),
        ("0.65 eV", "0.65eV"),
        ("0.65 eV", " 650 meV "),
        ("0.65 eV", "0.65\u00a0EV"),
        ('["0.65 eV", "1.1 µm"]', '["1.1 µm", "0.65 eV"]'),
        ("m = [1]", "M = 1"),
        ("[solve]", "[SOLVE]"),
        ("length_unit", "Length-Unit"),
        ('"cylinder"', '"Cylinder "'),
        ('"silicon"', "“Silicon”"),
        ('substrate = "metal"', 'Substrate = "METAL"'),
        ("radius = 0.2", 'radius = "200 nm"'),
        ('[{ material = "glass", thickness = 0.05 }]', '{ material = "glass", thickness = 0.05 }'),
        ('"rod.radius" = [0.19]', "rod.radius = 0.19"),
    ],
)
def test_other_spellings_give_the_same_case(old, new):
    assert old in CASE
    case, clean = parse_case(CASE.replace(old, new)), parse_case(CASE)
    assert differences(case, clean) == [] and case.tables == clean.tables


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "radius = 0.2",
            "raduis = 0.2",
            'bodies.rod.raduis is not a key of a cylinder. Did you mean "radius"',
        ),
        ("radius = 0.2", "", "bodies.rod.radius is missing"),
        ("radius = 0.2", "radius = -0.2", "bodies.rod.radius must be positive"),
        ("radius = 0.2", "radius = nan", "bodies.rod.radius must be a finite"),
        ("radius = 0.2", "radius = 0,2", "decimal point"),
        ("radius = 0.2", "radius = 200 nm", "goes in quotes"),
        ("radius = 0.2", "radius = 0.2\nRadius = 0.3", "bodies.rod.radius is given twice"),
        ('"cylinder"', "cylinder", "Text goes in quotes"),
        ('"cylinder"', '"cilinder"', 'Did you mean "cylinder"'),
        ('"silicon"', '"silicone"', 'bodies.rod.material .* Did you mean "silicon"'),
        ('"0.65 eV"', "0.65", "solve.window is 0.65, which has no unit"),
        ("0.65 eV", "650 MeV", "milli from mega"),
        ("0.65 eV", "0,65 eV", "decimal point"),
        ("0.65 eV", "0.65 eW", "solve.window has the unknown unit"),
        ('"9 eV"', "9", r"materials.metal.poles\[0\].plasma is 9, which has no unit"),
        ("n = 1.5", "n = 1.5\neps = 2", "materials.glass.eps and n are both given"),
        ("m = [1]", "m = [-1]", "solve.m must be a whole number"),
        ("m = [1]", 'near = "1 eV"', "solve.window or near is needed, but not both"),
        ("[solve]", "[solver]", 'Did you mean "solve"'),
        ("[bodies.rod]", "[bodies]", r"needs a name, as in \[bodies.rod\]"),
        ("[0.19]", "{ from = 1, to = 2, points = 100001 }", "sweep.vary.* from 2 to 100000"),
        (
            "[0.19]",
            "{ from = 1, to = 2, points = 9999 }, h = { from = 1, to = 2, points = 99 }",
            "limit is 100,000",
        ),
    ],
)
def test_a_fault_is_named_with_its_place_and_its_remedy(old, new, message):
    assert old in CASE
    with pytest.raises(InputError, match=f"^rod.toml: .*{message}"):
        parse_case(CASE.replace(old, new), source="rod.toml")


def test_a_file_past_the_limit_is_refused(tmp_path):
    (path := tmp_path / "big.toml").write_text(CASE + "#" * 1_000_000, encoding="utf-8")
    with pytest.raises(InputError, match="limit of 1 MB"):
        load_case(path)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_the_resolved_case_of_an_example_reads_back_as_itself(path, tmp_path):
    resolved = Portable.of(case := load_case(path))
    resolved.write_files(tmp_path)
    again = parse_case(resolved.text(), folder=tmp_path)
    assert Portable.of(again) == resolved
    assert again.resonator.materials == case.resonator.materials and again.tables == case.tables


def test_the_resolved_case_has_the_defaults():
    document = parse_case(CASE.replace("m = [1]", "")).document()
    assert document["solve"].items() >= {"min_q": 2, "tolerance": 1e-4, "m": [0, 1, 2]}.items()
    assert document["bodies"]["rod"]["rounding"] == 0 and document["materials"]["silicon"]["eps"] == 12.96


WORDS = ["1 eV", "500 nm", "0 eV", "-1 THz", "1e999 Hz", "glass", "sphere", "box", "auto", "3d", "m", ""]
KEYS = ["eps", "n", "file", "near", "count", "order", "size", "from", "to", "points", "plasma", "rounding"]
TEXTS = st.sampled_from(WORDS) | st.text(max_size=8)
VALUES = st.recursive(
    TEXTS | st.integers() | st.integers(-1, 5) | st.floats() | st.booleans() | st.dates(),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS) | TEXTS, inner, max_size=3)
    ),
    max_leaves=5,
)


def places(node, path=()):
    for key, item in node.items() if isinstance(node, dict) else enumerate(node):
        yield (*path, key)
        if isinstance(item, dict | list):
            yield from places(item, (*path, key))


DOCUMENT = tomllib.loads(CASE)


def reads_or_refuses(content):
    try:
        case = parse_case(content, source="rod.toml")
    except InputError as error:
        assert str(error).startswith("rod.toml: ")
    else:
        assert parse_case(tomli_w.dumps(case.document())).resonator == case.resonator


@settings(max_examples=500)
@given(st.sampled_from(list(places(DOCUMENT))), VALUES, st.none() | st.sampled_from(KEYS))
def test_any_value_at_any_place_gives_a_case_or_our_error(place, value, new_key):
    node = document = copy.deepcopy(DOCUMENT)
    for step in place[:-1]:
        node = node[step]
    node[new_key if new_key and isinstance(node, dict) else place[-1]] = value
    reads_or_refuses(document)


@settings(max_examples=300)
@given(st.integers(0, len(CASE)), st.integers(0, 12), st.text("\"'[]{}=,.#\\\n -0e9é\x00", max_size=3))
def test_any_slip_of_typing_gives_a_case_or_our_error(start, length, typed):
    reads_or_refuses(CASE[:start] + typed + CASE[start + length :])


UNITS = [*units.ELECTRONVOLTS, *units.WAVELENGTH_METRES]


@given(
    st.floats(1e-6, 1e3), st.sampled_from(UNITS), st.sampled_from(["", " ", "\t", "\u00a0"]), st.booleans()
)
def test_a_frequency_is_the_same_in_any_unit(energy, unit, gap, lower):
    text = f"{units.from_ev(energy, unit)!r}{gap}{unit.lower() if lower else unit}"
    assert units.energy_ev(text) == pytest.approx(energy, rel=1e-14)


@settings(max_examples=300)
@given(
    st.tuples(st.floats() | st.text("0123456789.,eE+- "), st.sampled_from(UNITS) | TEXTS).map(
        "{0[0]} {0[1]}".format
    )
    | VALUES
)
def test_anything_gives_a_frequency_or_our_error(value):
    try:
        energy = units.energy_ev(value, "near")
    except InputError as error:
        assert str(error).startswith("near ")
    else:
        assert 0 < energy < 1e9
