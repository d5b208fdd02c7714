"""Pictures of resonators: what they show is what the solver sees."""

from dataclasses import dataclass

import meshio
import numpy as np
import pytest

from geometry import Box, Clip, Cylinder, Ellipsoid, Placed, Prism, Rotation, Shape, Sphere, Torus
from geometry.drawing.rays import NOTHING, picture
from geometry.drawing.sections import finest_detail
from geometry.drawing.triangles import triangles
from geometry.scene.scene import Scene
from qnm_fem import PEC, SILICON, Background, Body, InputError, Material, Resonator
from studies import plot_resonator

ROD = '[bodies.rod]\nshape = "cylinder"\nmaterial = "silicon"\nradius = 200\nheight = 400\n'
VIEW = np.array([[-300.0] * 3, [300.0] * 3])


@dataclass(frozen=True)
class Octahedron(Shape):
    half_size = (100.0, 100.0, 100.0)

    def _check(self):
        pass

    def _level(self, local):
        return (np.abs(local).sum(axis=1) - 100) / np.sqrt(3)


@pytest.mark.parametrize(
    ("shape", "volume"),
    [
        (Torus(5, 2), 2 * np.pi**2 * 5 * 4),
        (Ellipsoid((1, 2, 3), center=(4, 5, 6)), 8 * np.pi),
        (Box((2, 3, 4), 0.5), 6 + 22 * 0.5 + 6 * np.pi / 4 + np.pi / 6),
        (Placed(Prism([(0, 0), (3, 0), (3, 1), (1, 1), (1, 3), (0, 3)], 2), rotate=Rotation("x", 30)), 10),
        (Octahedron(), 4e6 / 3),
    ],
)
def test_the_triangles_of_a_shape_enclose_its_volume(shape, volume):
    assert np.linalg.det(triangles(shape, 24)).sum() / 6 == pytest.approx(volume, rel=0.01)


def test_each_pixel_shows_the_region_behind_a_surface():
    bowl = Placed(Sphere(150), clip=Clip(z_max=60), minus=Sphere(110), rotate=Rotation("y", 20))
    hole = Cylinder(40, 100, center=(220, -200, -50))
    scene = Scene((bowl, Box((60, 60, 60), center=(-200, -200, 30)), hole), (0.0, -15.0, -100.0))
    is_clear = np.array([False, False, True, True, False, False, True])
    seen = picture(scene, VIEW, is_clear, 150)
    hit = (seen.regions != NOTHING) & (np.abs(seen.points[..., :2]).max(axis=2) < 299)
    way = seen.camera.pixel / 2 * seen.normals[hit]
    behind, before = (scene.region_at(seen.points[hit] + x) for x in (-way, way))
    assert set(seen.regions[hit]) == {0, 1, 4, 5} and not seen.is_cut_open
    assert (behind == seen.regions[hit]).mean() > 0.99 and is_clear[before].mean() > 0.99


def test_a_hidden_core_is_cut_open():
    seen = picture(Scene((Sphere(200), Sphere(120))), VIEW, np.array([False, False, True]), 100)
    assert seen.is_cut_open and (seen.regions == 1).sum() > 100


@pytest.mark.parametrize(
    ("scene", "point"),
    [
        (Scene((Sphere(50, center=(-50.35, 0, 0)), Sphere(50, center=(50.35, 0, 0)))), (0, 0, 0)),
        (Scene((Sphere(50, center=(9, 0, 50.7)),), (0.0,)), (9, 0, 0.35)),
        (Scene((Sphere(50, center=(0, 0, 50)),), (0.0, -0.7)), (0, 0, -0.35)),
    ],
)
def test_a_thin_gap_is_found(scene, point):
    detail = finest_detail(scene, 2)
    assert detail.width == pytest.approx(0.7) and detail.point == pytest.approx(point, abs=1e-6)


def test_a_section_has_the_area_of_its_body(no_meshing):
    shell = Placed(Sphere(100), minus=Sphere(99))
    (curve,) = plot_resonator(Resonator(shell, SILICON), planes="z=60").axes[1].collections[0].get_paths()
    loops = [x.T for x in curve.to_polygons()]
    area = sum(x @ np.roll(y, -1) - y @ np.roll(x, -1) for x, y in loops) / 2
    assert area == pytest.approx(np.pi * (100**2 - 99**2), rel=0.01)


def test_odd_names_and_a_closed_cavity_are_drawn(tmp_path):
    bodies = {"$\\frac{ _a\n": Body(Cylinder(200, 100), Material(1.0, name="_$x^$"))}
    cavity = Resonator(bodies, background=Background(PEC))
    fig = plot_resonator(cavity, tmp_path / "a.svg", title="$")
    assert [x.get_text() for x in fig.legends[0].texts] == [r" _\$x^\$", "pec"]
    assert 0.1 < fig.axes[0].images[0].get_array()[..., 3].mean() < 0.9
    with pytest.raises(InputError, match="Use .png"):
        plot_resonator(cavity, tmp_path / "a.toml", planes=["xy"])


def test_a_wire_is_shown_with_no_length(tmp_path, cli):
    (tmp_path / "a.toml").write_text('[bodies.a]\nshape = "circle"\nmaterial = "silver"\nradius = 30\n')
    assert "60 × ∞ × 60" in cli("show", tmp_path / "a.toml", "--out", tmp_path).out


def test_show_needs_no_solve_table_and_makes_no_mesh(tmp_path, cli, no_meshing, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rods.toml").write_text(ROD + 'repeat = { pattern = "row", count = 3, step = [500, 0] }\n')
    result = cli("show", "rods.toml", "--json").json
    assert result["bounds"] == [[-700, -200, -200], [700, 200, 200]] and result["bodies"][0]["copies"] == 3
    assert (tmp_path / result["figure"]).read_bytes().startswith(b"\x89PNG")
    assert cli("show", "rods.toml", "--slice", "w=3").status == 2


@pytest.mark.parametrize(("model", "volume"), [("axisymmetric", 200 * 400), ("3d", np.pi * 200**3 / 4)])
def test_a_dry_run_saves_the_picture_and_the_mesh(tmp_path, cli, model, volume):
    (tmp_path / "rod.toml").write_text(f'{ROD}[solve]\nwindow = ["0.7 eV", "0.8 eV"]\nmodel = "{model}"\n')
    assert cli("solve", tmp_path / "rod.toml", "--dry-run", "--out", tmp_path / "out").status == 0
    assert {x.name for x in (tmp_path / "out").iterdir()} == {
        "resonator.png",
        "mesh.png",
        "mesh.vtu",
        "report.html",
    }
    mesh = meshio.read(tmp_path / "out/mesh.vtu")
    axes = [0, 1, 2] if model == "3d" else [0, 2]
    corners = mesh.points[mesh.cells[0].data[:, : len(axes) + 1]][..., axes]
    sizes = np.linalg.det(corners[:, 1:] - corners[:, :1]) / (6 if model == "3d" else 2)
    # Straight cells cut the corners of a round wall.
    assert 0.85 < sizes[mesh.cell_data["region"][0] == 0].sum() / volume < 1 + 1e-9
