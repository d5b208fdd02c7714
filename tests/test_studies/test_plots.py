"""The public figures, and what a notebook shows."""

import tomllib
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from import_graph import ROOT
from matplotlib.colors import LogNorm

from geometry import Circle, Cylinder, InputError, Lattice, Sphere
from pt_core import modal_spectrum
from qnm_fem import Background, Body, Layer, Material, Mode, Resonator, find_modes
from studies import plot_field, plot_modes, plot_spectrum
from studies.output.field_slices import Slice
from studies.plots.fields import draw_map
from studies.plots.style import figure, mode_color
from studies.spectra.quantities import numbers_beside

GLASS, DENSE = Material(2.25), Material(12.96)


class GapField:
    """Strong in the layer from z = −1 to 0 and within 10 of the axis, and a hundred times weaker around."""

    def electric(self, points):
        x, y, z = points.T
        size = 0.01 + (np.abs(z + 0.5) < 0.5) * np.exp(-(x**2 + y**2) / 100)
        return np.outer(size, [0, 0, 1 + 0j])


@pytest.fixture(scope="module")
def modes():
    wire = Resonator(Circle(200), DENSE)
    return find_modes(wire, window=("0.55 eV", "0.9 eV"), parity="Ey", min_q=3, tolerance=1e-2)


def test_a_thin_gap_gets_a_close_up_a_log_scale_and_its_own_top_view():
    mirror = Background(layers=[Layer(material=GLASS, thickness=1)], substrate=DENSE)
    resonator = Resonator(Sphere(40, center=(0, 0, 40)), DENSE, background=mirror)
    side, near, top = (x for x in plot_field(Mode(2 - 0.1j, 0, 0, resonator, GapField())).axes if x.images)
    assert isinstance(side.images[0].norm, LogNorm) and not isinstance(near.images[0].norm, LogNorm)
    assert near.get_ylim()[0] < -1 and 0 < near.get_ylim()[1] < 5
    assert top.get_title() == "z = -0.5 nm" and 10 < top.get_xlim()[1] < 25


def outlines(resonator):
    with figure(None) as (_, axes):
        draw_map(axes, cut := Slice(resonator), np.ones(cut.points.shape[:2]))
    return axes.collections


def test_the_outlines_within_a_pillar_fade_and_those_of_a_lattice_repeat():
    disks = {
        str(i): Body(Cylinder(1000, 80, center=(0, 0, 80 * i)), (GLASS, DENSE)[i % 2]) for i in range(50)
    }
    faint, also_faint, rim = sorted(x.get_alpha() for x in outlines(Resonator(disks)))
    assert max(faint, also_faint) < rim / 4
    points = np.vstack(outlines(Resonator(Circle(100), DENSE, lattice=Lattice(500)))[0].get_segments())
    cells = np.round(points[:, 0] / 500)
    assert set(cells) == {-1, 0, 1}
    assert np.hypot(points[:, 0] - 500 * cells, points[:, 1]) == pytest.approx(100, abs=1)


def test_long_labels_of_ticks_do_not_collide():
    with figure(None, panel=(2.2, 2)) as (fig, axes):
        axes.plot([-1550.002, -1550.001], [0, 1])
    fig.draw_without_rendering()
    boxes = [text.get_window_extent() for text in axes.get_xticklabels()]
    assert len(boxes) > 1 and not any(a.overlaps(b) for a, b in pairwise(boxes))


def test_a_mode_keeps_its_number_and_colour_and_no_file_is_written(modes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spectrum = modal_spectrum(modes, np.linspace(0.56, 0.89, 15))
    curves = plot_spectrum(spectrum, unit="nm", others={"_$\\wide$": spectrum})
    by_name = {line.get_label().partition(":")[0]: line.get_color() for line in curves.axes[1].lines}
    numbers = [int(name[5:]) for name in by_name if name.startswith("mode")]
    assert numbers and all(by_name[f"mode {i}"] == mode_color(i) for i in numbers)
    for axes in plot_modes(modes).axes:
        assert {x.get_text(): x.get_color() for x in axes.texts} == {
            str(i): mode_color(i) for i in range(len(modes))
        }
    assert plot_field(modes, numbers=[1]).texts[0].get_text() == "mode 1"
    assert numbers_beside(modes[::-1], modes[1:]) == [*range(len(modes) - 2, -1, -1), len(modes) - 1]
    assert curves._repr_png_().startswith(b"\x89PNG") and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"component": "Er"}, "component"),
        ({"numbers": [99]}, "numbers must list"),
        ({"window": (0, 1, 0, 1)}, "named plane"),
        ({"path": "a.toml", "numbers": 0}, "Use .png"),
    ],
)
def test_bad_arguments_are_named(modes, arguments, message):
    with pytest.raises(InputError, match=message):
        plot_field(modes, **arguments)


def test_a_notebook_gets_a_table_and_a_picture_by_the_entry_point(modes, tmp_path, monkeypatch):
    groups = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["entry-points"]
    (installed := tmp_path / "qnm_fem-0.dist-info").mkdir()
    lines = [f"[{group}]\n{a} = {b}" for group, names in groups.items() for a, b in names.items()]
    (installed / "entry_points.txt").write_text("\n".join(lines))
    monkeypatch.syspath_prepend(tmp_path)
    html = replace(modes, warnings=("<b>",))._repr_mimebundle_()["text/html"]
    assert html.count("<tr>") == len(modes) + 1 and "&lt;b&gt;" in html and "<b>" not in html
    assert modes.resonator._repr_mimebundle_()["image/png"].startswith(b"\x89PNG")
