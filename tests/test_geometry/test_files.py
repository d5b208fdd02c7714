"""Bodies from GDSII, BREP and STL files, against the same bodies made of built-in shapes."""

import struct

import gdstk
import numpy as np
import pytest
from gmsh_files import meshed, write
from scipy.spatial import ConvexHull

from geometry import Box, Brep, Cylinder, Gds, InputError, Placed, Prism, Ring, Rotation, Stl
from qnm_fem import SILICON, Background, Material, Resonator, find_modes
from studies import load_case, load_modes
from studies.storage.open_input import open_input

ON_GLASS = Background(substrate=Material(2.25))
POINTS = np.random.default_rng(0).uniform(-330, 330, (3000, 3))


def same_solid(one, other, slack=1e-6):
    return np.clip(one.level(POINTS), -8, 8) == pytest.approx(np.clip(other.level(POINTS), -8, 8), abs=slack)


def layout(path, *things, **cells):
    library = gdstk.Library()
    library.new_cell("top").add(*things)
    library.add(*cells.values())
    library.write_gds(path)
    return path


def disk(radius, centre=(0, 0), **keys):
    return gdstk.ellipse(centre, radius, tolerance=2e-4, **keys)


def box_triangles(*size, center=(0, 0, 0)):
    """They face either way, as Qhull leaves them."""
    corners = np.array(np.meshgrid(*[(-x / 2, x / 2) for x in size])).reshape(3, -1).T + center
    return corners[ConvexHull(corners).simplices]


def stl(path, triangles, binary=False):
    if binary:
        records = b"".join(struct.pack("<12fH", 0, 0, 0, *x.ravel(), 0) for x in triangles)
        path.write_bytes(b"solid, but binary".ljust(80) + struct.pack("<I", len(triangles)) + records)
        return path
    loops = ("".join(f"vertex {x} {y} {z}\n" for x, y, z in corners) for corners in triangles)
    facets = "".join(f"facet normal 0 0 0\nouter loop\n{loop}endloop\nendfacet\n" for loop in loops)
    path.write_text(f"solid part\n{facets}endsolid part\n")
    return path


def test_a_layer_is_the_union_of_its_polygons_and_paths(tmp_path):
    bar, stem = (
        gdstk.rectangle((-0.2, 0), (0.2, 0.1)),
        gdstk.FlexPath([(0, 0.05), (0, -0.2)], 0.1, simple_path=True),
    )
    shape = Gds(layout(tmp_path / "tee.gds", bar, stem, disk(1, layer=5)), 80, layer=0)
    tee = [(-200, 0), (-50, 0), (-50, -200), (50, -200), (50, 0), (200, 0), (200, 100), (-200, 100)]
    assert same_solid(shape, Prism(tee, 80, center=(0, -50, 40))) and not shape.notes
    mesh, volume = meshed(shape, ON_GLASS)
    assert volume == pytest.approx(6e4 * 80) and mesh.domain.mirrors == (0,)


def test_holes_islands_ellipses_and_rounded_corners_keep_their_volume(tmp_path):
    plate = gdstk.rectangle((-0.4, -0.2), (0.4, 0.2)).fillet(0.08, tolerance=2e-4)
    holes = [disk((0.08, 0.12), (x, 0)) for x in (-0.25, 0.25)] + [disk(0.11)]
    path = layout(tmp_path / "plate.gds", *gdstk.boolean(plate, holes, "not"), disk(0.05))
    shape = Gds(path, 100)
    area = 800 * 400 - (4 - np.pi) * 80**2 - np.pi * (2 * 80 * 120 + 110**2 - 50**2)
    mesh, volume = meshed(shape)
    # The grid of 1 nm leaves the radius of a corner uncertain by about as much.
    assert volume == pytest.approx(100 * area, rel=1e-3) and mesh.domain.mirrors == (0, 1, 2)
    assert [len(loop) for loop in shape.loops].count(4) == 4 and "In 5 of the 5" in shape.notes[0]


def test_a_ring_from_a_layout_has_the_modes_of_a_ring(tmp_path):
    path = layout(tmp_path / "ring.gds", disk(0.3, (12, 7), inner_radius=0.1))
    drawn, meant = (
        find_modes(Resonator(shape, SILICON), near=0.8, count=1, m=1)
        for shape in (Gds(path, 220), Ring(100, 300, 220))
    )
    assert drawn.model == "axisymmetric" and any("exact = true" in x for x in drawn.warnings)
    assert drawn[0].energy_ev == pytest.approx(meant[0].energy_ev, rel=1e-4)
    assert Gds(path, 220, exact=True).outline is None


def test_holes_off_the_grid_keep_their_mirror_planes(tmp_path):
    sites = [(0.4203 * i, 0.3637 * j) for i in (-1, 0, 1) for j in (-1, 0, 1)]
    holes = [gdstk.regular_polygon(site, 2 * 0.1218 * np.sin(np.pi / 35), 35) for site in sites]
    shape = Gds(layout(tmp_path / "holes.gds", *holes), 250)
    (radius,) = {arc.a for loop in shape.loops for arc in loop}
    points = shape.surface_points()
    assert radius == pytest.approx(121.8, abs=0.2)
    assert np.abs(shape.level(points * (-1, -1, 1))).max() < 1e-9


def test_a_true_polygon_is_not_rounded(tmp_path):
    assert not Gds(layout(tmp_path / "a.gds", gdstk.regular_polygon((0, 0), 0.1, 12)), 50).notes


def test_arrays_of_cells_are_written_out_and_scaled(tmp_path):
    post = gdstk.Cell("post").add(gdstk.rectangle((0, 0), (0.1, 0.05), layer=2))
    array = gdstk.Reference(post, columns=3, rows=2, spacing=(0.2, 0.3))
    path = layout(tmp_path / "array.gds", array, post=post)
    shape = Gds(path, 40, scale=2)
    assert len(shape.loops) == 6 and shape.bounds == pytest.approx(np.array([[0, 0, 0], [1000, 700, 40]]))
    assert Gds(path, 0.04, cell="post", length_unit="um").half_size == pytest.approx((0.05, 0.025, 0.02))
    assert Resonator(shape, SILICON).with_parameters({"body.height": 90}).scene.bounds[0, 2] == 0


def test_a_layout_says_what_it_holds(tmp_path):
    spare = gdstk.Cell("spare").add(disk(1))
    path = layout(
        tmp_path / "a.gds", disk(1, layer=1), disk(2, layer=1, datatype=10), disk(1, layer=3), spare=spare
    )
    for keys, cause in (
        ({}, "cell is missing.*top, spare"),
        ({"cell": "top"}, "layer is missing.* 1/0, 1/10, 3/0"),
        ({"cell": "top", "layer": 1}, "datatype is missing"),
        ({"cell": "top", "layer": 2}, "no polygon on layer 2"),
        ({"layer": "1/0"}, "whole numbers"),
    ):
        with pytest.raises(InputError, match=cause):
            Gds(path, 100, **keys)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match="breaks off"):
        Gds(path, 100)


def test_a_vast_array_or_a_missing_cell_is_refused(tmp_path):
    post = gdstk.Cell("post").add(disk(0.1))
    array = gdstk.Reference(post, columns=30_000, rows=30_000, spacing=(1, 1))
    with pytest.raises(InputError, match="900,000,000 polygons"):
        Gds(layout(tmp_path / "vast.gds", array, post=post), 100)
    with pytest.raises(InputError, match='"post" that it lacks'):
        Gds(layout(tmp_path / "lacking.gds", array, disk(1)), 100)


def test_a_brep_file_gives_its_solid(tmp_path):
    path = write(tmp_path / "rod.brep", lambda occ: occ.addCylinder(0, 0, 0, 0, 0, 0.3, 0.2))
    shape = Brep(path, unit="um", center="file")
    assert same_solid(shape, Cylinder(200, 300, center=(0, 0, 150)), 1e-3)
    assert meshed(shape, ON_GLASS)[1] == pytest.approx(np.pi * 200**2 * 300, rel=2e-5)
    with pytest.raises(InputError, match="unit is missing"):
        Brep(path)
    for text, cause in ((path.read_text()[:-60], "breaks off"), ('Printf("ran");', "not a BREP")):
        path.write_text(text)
        with pytest.raises(InputError, match=cause):
            Brep(path, unit="um")


@pytest.mark.parametrize("binary", [False, True])
def test_an_stl_surface_with_a_cavity(tmp_path, binary):
    triangles = np.vstack([box_triangles(*x, center=(0, 0, 0.15)) for x in ((0.4, 0.2, 0.3), (0.1,) * 3)])
    shape = Stl(stl(tmp_path / "box.stl", triangles, binary), unit="um")
    hollow = Placed(Box((400, 200, 300), center=(0, 0, 150)), minus=Box((100,) * 3, center=(0, 0, 150)))
    assert same_solid(shape, hollow)
    mesh, volume = meshed(shape, ON_GLASS)
    assert volume == pytest.approx(23e6) and mesh.domain.mirrors == (0, 1)


def test_a_tilted_stl_body_survives_single_precision(tmp_path):
    tilted = box_triangles(400, 200, 300) @ Rotation((1, 2, 3), 35).matrix
    assert meshed(Stl(stl(tmp_path / "a.stl", tilted, True), unit="nm"))[1] == pytest.approx(24e6, rel=1e-6)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda x: x[1:], "not closed at 3 edges"),
        (lambda x: np.vstack([x, x[:1]]), "touches or repeats itself"),
        (lambda x: np.vstack([x, x + 0.4]), "touch or overlap"),
        (lambda x: x * [1, 1, np.nan], "not finite"),
        (lambda x: x[:0], "no triangles"),
    ],
)
def test_a_faulty_stl_surface_is_refused(tmp_path, damage, cause):
    with pytest.raises(InputError, match=f"bad.stl: .*{cause}"):
        Stl(stl(tmp_path / "bad.stl", damage(box_triangles(1, 1, 1))), unit="um")


@pytest.mark.parametrize(("binary", "cause"), [(False, "breaks off"), (True, "promises 12 triangles")])
def test_half_an_stl_file_is_refused(tmp_path, binary, cause):
    path = stl(tmp_path / "half.stl", box_triangles(1, 1, 1), binary)
    path.write_bytes(path.read_bytes()[:400])
    with pytest.raises(InputError, match=cause):
        Stl(path, unit="um")


def brick(occ):
    occ.addBox(-100, -100, -75, 200, 200, 150)
    return {}


FILES = {
    "gds": (
        lambda path: layout(path, gdstk.rectangle((-0.1, -0.1), (0.1, 0.1), layer=3, datatype=1)),
        'layer = 3\ndatatype = 1\ncell = "top"\nheight = 300\nbottom = -150\nexact = true',
    ),
    "stl": (lambda path: stl(path, box_triangles(200, 200, 150), True), 'unit = "nm"\nexact = true'),
    "brep": (lambda path: write(path, brick), 'unit = "nm"'),
    "mesh": (lambda path: write(path, brick, 200), 'unit = "nm"'),
}
SOLVE = '[solve]\nnear = "0.85 eV"\ncount = 1\nparity = "x+ y- z-"\ntolerance = 0.02\n'


@pytest.fixture(scope="module")
def brick_mode():
    keys = {"near": 0.85, "count": 1, "parity": "x+ y- z-", "tolerance": 0.02}
    return find_modes(Resonator(Box((400, 400, 300)), SILICON), **keys)[0]


@pytest.mark.regression
@pytest.mark.parametrize("kind", FILES)
def test_each_file_gives_the_mode_of_a_box_and_survives_storing(tmp_path, cli, kind, brick_mode):
    make, keys = FILES[kind]
    file, case, out = (
        make(tmp_path / f"a.{kind.replace('mesh', 'msh')}"),
        tmp_path / "a.toml",
        tmp_path / "out",
    )
    body = f'[bodies.a]\nshape = "{kind}"\nfile = "{file.name}"\nmaterial = "silicon"\nscale = 2\n{keys}\n'
    case.write_text(f'{body}{SOLVE}[sweep.vary]\n"a.scale" = [2]\n')
    given = load_case(case).resonator
    assert cli("sweep", case, "--out", out, "--keep-modes").status == 0
    (stored,) = out.rglob("*.h5")
    written = stored.stat().st_mtime_ns
    assert cli("sweep", case, "--out", out, "--keep-modes").status == 0
    assert stored.stat().st_mtime_ns == written
    file.unlink()
    modes = load_modes(stored)
    (tmp_path / "again").mkdir()
    open_input(stored).save(tmp_path / "again")
    assert modes.resonator == given == load_case(tmp_path / "again/case.resolved.toml").resonator
    error = abs(modes[0].energy_ev / brick_mode.energy_ev - 1)
    assert error < modes[0].error_estimate + brick_mode.error_estimate


def test_an_stl_frame_keeps_its_hole(tmp_path):
    square = np.array([(1, 1), (-1, 1), (-1, -1), (1, -1), (1, 1)])
    section = [(200, 0), (200, 100), (80, 100), (80, 0), (200, 0)]
    grid = np.array([[(*(r * corner), z) for corner in square] for r, z in section], dtype=float)
    a, b, c, d = grid[:-1, :-1], grid[:-1, 1:], grid[1:, 1:], grid[1:, :-1]
    path = stl(tmp_path / "frame.stl", np.stack([a, b, c, a, c, d], axis=2).reshape(-1, 3, 3))
    assert meshed(Stl(path, unit="nm"))[1] == pytest.approx((400**2 - 160**2) * 100)
