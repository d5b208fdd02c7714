"""Each way of writing the same optical constants gives the same ε, and what is ambiguous is refused."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import constants

from geometry import InputError
from qnm_fem.materials.measured.fit import read_optical
from qnm_fem.materials.measured.refractiveindex_info import formula_index

NM = np.array([800.0, 625.0, 500.0])
INDEX = np.array([1.5 + 0.25j, 1.75 + 0.5j, 2.25 + 0.75j])
HERTZ = constants.c / (NM * 1e-9)
EV = constants.h * HERTZ / constants.e
AXES = {
    "Wavelength (nm)": NM,
    "λ [μm]": NM / 1e3,
    "WAVELENGTH (µm)": NM / 1e3,
    "lambda_um": NM / 1e3,
    "wavelength in microns": NM / 1e3,
    "Wavelength (Å)": NM * 10,
    "wl/m": NM * 1e-9,
    "Photon energy (eV)": EV,
    "meV": EV * 1e3,
    "f (THz)": HERTZ / 1e12,
    "omega (rad/s)": 2 * np.pi * HERTZ,
    "wavenumber (cm⁻¹)": 1e7 / NM,
}
VALUES = {
    ("n", "k"): INDEX,
    ("N", "K"): INDEX,
    ("Refractive index", "Extinction coefficient"): INDEX,
    ("eps1", "eps2"): INDEX**2,
    ("Re(ε)", "Im(ε)"): INDEX**2,
    ("ε′", "ε″"): INDEX**2,
    ("eps_real", "eps_imag"): INDEX**2,
}
PLAIN = "nm,n,k\n500,2.25,0.75\n625,1.75,0.5\n800,1.5,0.25\n"
ROWS = PLAIN[7:].replace(",", " ")
MICRONS = "um,n,k\n0.5,2.25,0.75\n0.625,1.75,0.5\n0.8,1.5,0.25\n"
EXPORT = "wl,n\n0.5,2.25\n0.625,1.75\n0.8,1.5\n\nwl,k\n0.5,0.75\n0.625,0.5\n0.8,0.25\n"
YAML = """\
REFERENCES: "A. Author, <i>Journal</i> <b>1</b> &amp; 2"
DATA:
  - type: tabulated nk
    data: |
        0.5 2.25 0.75
        0.625 1.75 0.5
        0.8 1.5 0.25
"""
FORMULA = """\
DATA:
  - type: formula 5
    wavelength_range: 0.4 1.0
    coefficients: 1.5 0.01 -2
  - type: tabulated k
    data: |
        0.5 0.001
        1.2 0.001
"""
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)


def assert_is_the_sample(data):
    assert data.energy_ev == pytest.approx(EV, rel=1e-10)
    assert data.permittivity(data.energy_ev) == pytest.approx(INDEX**2, rel=1e-10)


@seeded
@given(
    axis=st.sampled_from(list(AXES)),
    names=st.sampled_from(list(VALUES)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    rows=st.permutations(range(3)),
    order=st.permutations(range(3)),
    title=st.sampled_from(["", "Gold film, 300 K\n", "2024 run\n\n", "# n and k\n", "Thickness;50\n"]),
    comment=st.sampled_from(["", "# ", "%"]),
    gap=st.sampled_from(["\n", "\n\n", " \n"]),
)
def test_the_layout_of_a_table_does_not_matter(axis, names, marks, rows, order, title, comment, gap):
    delimiter, decimal = marks
    columns = [AXES[axis], VALUES[names].real, VALUES[names].imag]
    header = delimiter.join([axis, *names][i] for i in order)
    lines = [delimiter.join(f"{columns[i][row]:.14g}".replace(".", decimal) for i in order) for row in rows]
    assert_is_the_sample(read_optical(title + comment + gap.join([header, *lines])))


@pytest.mark.parametrize(
    "text",
    [
        YAML,
        EXPORT,
        EXPORT.replace(",", "\t"),
        PLAIN.replace(",", ", "),
        MICRONS.replace("um", "wl"),
        "% Model: film.mph\n% lambda0 (nm)  n (1)  k (1)\n" + ROWS,
        "% lambda0 (nm),n (1),k (1)\n" + ROWS.replace(" ", ","),
        MICRONS.replace("um,n,k", "wavelength(microns), Re(index), Im(index)"),
        "Film 3, 20 nm\nnm\nNK\n" + ROWS,
        "\nMICRONS\nnk\n" + MICRONS[7:].replace(",", "\t"),
        "Film\nnm\nE1E2\n500 4.5 3.375\n625 2.8125 1.75\n800 2.1875 0.75",
        PLAIN.replace("\n", ",,\n"),
        PLAIN.replace("nm", '"Wavelength, nm"'),
        PLAIN.replace("nm", "Wavelength, nm"),
        PLAIN.replace("nm,n,k", "Wavelength,n,k\n(nm),,"),
        PLAIN + "800,1.5,0.25\nEnd of data\n",
        'nm,n,k\n"500","2,25","0,75"\n"625","1,75","0,5"\n"800","1,5","0,25"',
        ",nm,n,k\n0,500,2.25,0.75\n1,625,1.75,0.5\n2,800,1.5,0.25",
        "nm,n,um,k\n500,2.25,0.8,0.25\n625,1.75,0.625,0.5\n800,1.5,0.5,0.75",
        "nm n k R\n5D2 2.25 .75 0.2\n625 1.75 .5 0.1\n800 1.5 .25 0.1",
    ],
)
def test_files_as_programs_write_them(text):
    assert_is_the_sample(read_optical(text))


def test_columns_name_a_table_that_has_no_header():
    assert_is_the_sample(read_optical("500 9 2.25 0.75\n625 9 1.75 0.5\n800 9 1.5 0.25", "nm, skip, n, k"))
    assert_is_the_sample(read_optical(PLAIN.replace("nm", "x"), "nm n k"))
    assert_is_the_sample(read_optical("5e-7 2.25 0.75\n6.25e-7 1.75 0.5\n8e-7 1.5 0.25", "m, n, k"))


@pytest.mark.parametrize("row", [",2.3,0.8", "400,,0.8"])
def test_a_row_that_is_dropped_is_not_called_interpolated(row):
    data = read_optical(PLAIN.replace("\n", f"\n{row}\n", 1))
    assert_is_the_sample(data)
    assert len(data.notes) == 1 and "left out" in data.notes[0]


def test_an_empty_cell_does_not_shift_its_neighbours():
    data = read_optical(PLAIN.replace("1.75", "").replace(",", "\t"))
    assert data.real.values == pytest.approx([1.5, 2.25])
    assert data.imaginary.values == pytest.approx(INDEX.imag)
    assert "some rows have no n" in data.notes[0]


def test_what_is_assumed_is_said():
    assert "µm" in read_optical(EXPORT).notes[0]
    assert "lossless" in read_optical("nm,n\n500,1.5\n600,1.4").notes[0]
    assert "line 5" in read_optical(PLAIN + "End of data").notes[0]
    assert read_optical(YAML).reference == "A. Author, Journal 1 & 2"


def test_a_formula_for_n_joins_a_table_of_k_where_both_are_known():
    data = read_optical(FORMULA)
    assert data.span_ev == pytest.approx((EV[2] / 2, EV[2]))
    assert data.permittivity(EV) == pytest.approx((1.5 + 1e4 / NM**2 + 0.001j) ** 2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no rows of numbers"),
        (PLAIN.replace("nm,n,k\n", ""), "line 1 has numbers, but no header"),
        (PLAIN.replace("nm", "wavelength"), "has no unit"),
        (PLAIN.replace("nm", "wl"), "more like nm"),
        ("Film\nNK\n" + ROWS, "the line above it is no unit"),
        ("Film\nnm\n" + ROWS, "does not say what the values are"),
        (PLAIN.replace("nm", "x"), "names no wavelength"),
        ("wl,n\n500,1.5\n600,1.4", "more like nm"),
        (PLAIN.replace("nm", "wavelength (eV)"), "does not suit"),
        (PLAIN.replace("nm", "wavelength (inch)"), "unknown unit"),
        (PLAIN.replace("nm", "omega (THz)"), "ω or ω/2π"),
        (PLAIN.replace("nm", "MeV"), "milli from mega"),
        (PLAIN.replace(",k", ",loss"), 'meaning of "loss" is unknown'),
        (PLAIN.replace(",k", ",n"), "two columns of n"),
        (PLAIN.replace(",k", ",eps2"), "gives n and Im ε"),
        (PLAIN.replace(".", ","), "line 2 has 5 cells"),
        (PLAIN.replace(",0.5", ""), "line 3 has 2 cells"),
        (PLAIN.replace("625", "G25"), 'line 3: "G25" is not'),
        (PLAIN.replace("625", "#DIV/0!"), 'line 3: "#DIV/0!" is not'),
        (PLAIN.replace("625", "0"), "line 3: .* must be positive"),
        ("nm;n;k\n900;1.5;0\n1,200;1.4;0", "one decimal mark"),
        ("nm,n,k\n500,1.5,0", "fewer than two"),
        (YAML.replace(" 0.5\n", "\n"), "line 6 has 2 cells"),
        (YAML.replace("tabulated nk", "tabulated n2"), "linear index"),
        (YAML.replace("    data", "  data: ["), "not valid YAML"),
        (YAML + YAML, "repeats DATA"),
        (FORMULA.replace("wavelength_range", "span"), "needs its range"),
        (FORMULA.replace("0.4 1.0", "2 3"), "Give both over one range"),
        (FORMULA.replace("1.5 0.01 -2", "!!python/name:os.getcwd"), "needs coefficients"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_ambiguous_or_broken_names_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        read_optical(text)


# The formulas of the database's document "Dispersion formulas", written out at λ = 2 µm.
@pytest.mark.parametrize(
    ("formula", "coefficients", "n"),
    [
        (1, [0.5, 1.5, 0.5, 2, 3], (1.5 + 1.5 * 4 / 3.75 - 2 * 4 / 5) ** 0.5),
        (2, [0.5, 1.5, 0.5, 2, 3], (1.5 + 1.5 * 4 / 3.5 + 2 * 4 / 1) ** 0.5),
        (3, [2, 0.5, 2, 3, -2], (2 + 0.5 * 4 + 3 / 4) ** 0.5),
        (4, [2, 3, 1, 0.5, 2, 5, 0, 3, 1, 0.25, 3], (2 + 3 * 2 / 3.75 + 5 / 1 + 0.25 * 8) ** 0.5),
        (5, [1.5, 0.5, -2, 0.25, -4], 1.5 + 0.5 / 4 + 0.25 / 16),
        (6, [0.1, 0.5, 100, 0.2, 50], 1.1 + 0.5 / 99.75 + 0.2 / 49.75),
        (7, [3, 0.2, 0.1, 0.03, 0.02, 0.01], 3 + 0.2 / 3.972 + 0.1 / 3.972**2 + 0.12 + 0.32 + 0.64),
        (8, [0.1, 0.15, 1, 0.05], 2.0),  # (n² − 1) / (n² + 2) = 0.1 + 0.2 + 0.2
        (9, [2, 0.6, 1, 0.5, 1.5, 0.75], (2 + 0.6 / 3 + 0.5 * 0.5 / 1) ** 0.5),
    ],
)
def test_each_dispersion_formula(formula, coefficients, n):
    assert formula_index(formula, coefficients, np.array([2.0])) == pytest.approx([n], rel=1e-14)


def test_an_unused_term_of_formula_4_has_no_pole_at_one_micron():
    assert formula_index(4, [4, 0, 0, 0, 0], np.array([1.0])) == pytest.approx([2])


PIECES = [*'\n\t ,;|"#-:[]{&*!.e09', "nan", "1e999", "1e-320", "wl", "eV", "(", "k", "µ", "٣", "\x0c", ""]


@pytest.mark.filterwarnings("error")
@settings(seeded, max_examples=400)
@given(
    text=st.sampled_from([PLAIN, PLAIN.replace(",", " "), EXPORT, YAML, FORMULA]),
    edits=st.lists(st.tuples(st.integers(0, 200), st.integers(0, 4), st.sampled_from(PIECES)), max_size=4),
    columns=st.sampled_from([None, None, None, "nm,n,k", '"', ""]),
)
def test_a_damaged_file_gives_data_or_our_own_error(text, edits, columns):
    for start, length, piece in edits:
        start %= len(text)
        text = text[:start] + piece + text[start + length :]
    try:
        data = read_optical(text, columns)
    except InputError as error:
        assert str(error).endswith((".", "?"))
    else:
        assert len(data.energy_ev) > 1 and (np.diff(data.energy_ev) > 0).all()
        assert data.real.flaws or np.isfinite(data.permittivity(data.energy_ev)).all()
