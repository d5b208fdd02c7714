"""Bodies from STEP files and Gmsh meshes."""

import re

import numpy as np
import pytest
from gmsh_files import ball, meshed, write

from geometry import Box, InputError, MeshRegion, Sphere, Step, Torus
from geometry.imported.mesh_region import unused_regions
from geometry.simplex.reference_cell import quadrature
from qnm_fem import SILICON, Background, Body, Material, Resonator, find_modes, sphere_modes
from studies import parse_case

BALL = 4 / 3 * np.pi * 200**3
ON_GLASS = Background(substrate=Material(2.25))
DIPOLE = {"window": (0.78, 0.87), "min_q": 5}
NAMES = '$PhysicalNames\n2\n3 1 "Core"\n3 2 "cap"\n$EndPhysicalNames\n'
# Two tetrahedra on one triangle. The nodes 6 to 8 repeat 1 to 3.
PAIR = (
    f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{NAMES}"
    "$Nodes\n8\n1 0 0 0\n2 1 0 0\n3 0 1 0\n4 0 0 1\n5 0 0 -2\n6 0 0 0\n7 1 0 0\n8 0 1 0\n$EndNodes\n"
    "$Elements\n2\n11 4 2 1 1 1 2 3 4\n12 4 2 2 2 1 3 2 5\n$EndElements\n"
)


@pytest.fixture(scope="module")
def step(tmp_path_factory):
    return write(tmp_path_factory.mktemp("cad") / "ball.step", ball)


def saved(folder, text, name="user.msh"):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


def errors(modes):
    exact = sphere_modes(Resonator(Sphere(200), SILICON), **DIPOLE)[0].energy_ev
    return np.array([(abs(x.energy_ev / exact - 1), x.error_estimate) for x in modes]).T


def test_a_sphere_from_step_gives_the_mie_pole(step):
    modes = find_modes(Resonator(Step(step, unit="nm"), SILICON), **DIPOLE)
    error, estimate = errors(modes)
    assert modes.converged and len(modes) == 3 and (error < estimate).all() and estimate.max() < 1e-4


def test_a_step_file_brings_its_unit_unless_it_is_told_another(step):
    assert Step(step).half_size == pytest.approx([2e8] * 3)
    assert Step(step, unit="µm", scale=0.5, length_unit="um").half_size == (100, 100, 100)
    with pytest.raises(InputError, match='another unit than it declares, say so: unit = "nm"'):
        find_modes(Resonator(Step(step), SILICON), **DIPOLE)
    with pytest.raises(InputError, match='length_unit="um" too'):
        Resonator(Step(step, unit="nm"), SILICON, length_unit="um")


def test_a_step_file_in_inches_with_windows_line_ends(step, tmp_path):
    inch = (
        "( CONVERSION_BASED_UNIT('INCH',#901) LENGTH_UNIT() NAMED_UNIT(*) );\n"
        "#901 = LENGTH_MEASURE_WITH_UNIT(LENGTH_MEASURE(25.4),#902);\n#902 = "
    )
    text = re.sub(r"(?=\( LENGTH_UNIT\(\))", inch, step.read_text()).replace("\n", "\r\n")
    path = saved(tmp_path, text.encode("utf-8-sig"), "Ball.STP")
    assert Step(path, length_unit="mm").half_size == pytest.approx([200 * 25.4] * 3)


@pytest.mark.regression
def test_a_step_part_in_true_size_stands_on_a_substrate(tmp_path):
    def tube(occ):
        occ.cut(
            [(3, occ.addCylinder(0, 0, 0, 0, 0, 3e-4, 2e-4))], [(3, occ.addCylinder(0, 0, 0, 0, 0, 1, 1e-4))]
        )

    shape = Step(write(tmp_path / "tube.step", tube), center="file")
    mesh, volume = meshed(shape, ON_GLASS)
    assert shape.center == pytest.approx((0, 0, 150)) and mesh.domain.mirrors == (0, 1)
    assert volume == pytest.approx(np.pi * 3e4 * 300, rel=2e-5)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:900], "breaks off"),
        (lambda text: "solid ball\nendsolid", "not a STEP file"),
        (lambda text: re.sub(r"#\d+ = MANIFOLD_SOLID_BREP[^;]*;", "", text), "no solid|Gmsh"),
    ],
)
def test_a_damaged_step_file_is_refused_by_name(step, tmp_path, damage, cause, capfd):
    with pytest.raises(InputError, match=f"file: .*bad.step: .*({cause})"):
        Step(saved(tmp_path, damage(step.read_text()), "bad.step"))
    assert capfd.readouterr().out == ""


def test_no_file_is_run_as_a_script(tmp_path):
    script = f'Printf("ran") > "{tmp_path}/ran.txt";\n'
    for kind, name in ((Step, "script.step"), (MeshRegion, "script.msh"), (MeshRegion, "script.geo")):
        with pytest.raises(InputError, match="it is not a"):
            kind(saved(tmp_path, script, name), unit="nm")
    saved(tmp_path, script, "user.geo.opt")
    assert MeshRegion(saved(tmp_path, PAIR, "user.geo"), "cap", unit="nm").half_size == (0.5, 0.5, 1)
    assert not (tmp_path / "ran.txt").exists()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("1 3 2 5", "6 8 7 5", r'"Core" \(volume 1\).* do not share their faces'),
        ("1 3 2 5", "1 2 3 5", 'cell 12 of "cap" .* is inverted'),
        ("12 4 2 2 2", "12 4 2 2 1", "divide the cells of volume 1"),
        ("4 2 2 2 1 3 2 5", "7 2 2 2 1 3 2 6 5", '"cap" has cells of the kind Pyramid'),
        ("1 3 2 5", "1 3 2 99", "Gmsh"),
        ("$EndElements", "", "breaks off"),
        ("2.2 0", "4.0 0", "the format 4.0"),
    ],
)
def test_a_faulty_mesh_is_refused_by_name(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=f"file: .*user.msh: .*{cause}"):
        MeshRegion(saved(tmp_path, PAIR.replace(old, new)), "Core", unit="nm")


def test_the_keys_of_a_mesh_are_checked(tmp_path, monkeypatch):
    path = saved(tmp_path, PAIR)
    with pytest.raises(InputError, match="unit is missing"):
        MeshRegion(path, "cap")
    with pytest.raises(InputError, match="region is missing. Use one of: Core, cap"):
        MeshRegion(path, unit="nm")
    with pytest.raises(InputError, match='no region "cop". Did you mean "cap"'):
        MeshRegion(path, "cop", unit="nm")
    monkeypatch.setattr(MeshRegion, "max_bytes", 100)
    with pytest.raises(InputError, match="larger than the limit"):
        MeshRegion(path, "cap", unit="nm")


def test_a_case_places_regions_as_the_file_does_and_is_told_of_the_rest(tmp_path):
    saved(tmp_path, PAIR.replace("\n", "\r\n").encode("utf-8-sig"))
    body = {"shape": "mesh", "file": "user.msh", "region": "core", "unit": "um", "material": "silicon"}
    case = parse_case({"bodies": {"a": body}}, folder=tmp_path)
    assert case.resonator.scene.bounds == pytest.approx(np.array([[0] * 3, [1000] * 3]))
    assert 'No body uses "cap"' in unused_regions(case.resonator.scene.shapes)[0]
    assert parse_case(case.document()) == case


def test_flat_faces_are_exact_and_a_fine_mesh_of_them_costs_nothing(tmp_path):
    def nested(occ):
        occ.fragment(
            [(3, occ.addBox(-50, -50, 100, 100, 100, 100))], [(3, occ.addBox(-100, -150, 0, 200, 300, 400))]
        )
        return {"core": [1], "shell": [2]}

    path = write(tmp_path / "boxes.msh", nested, 50, Binary=1)
    core, shell = (MeshRegion(path, name, unit="nm") for name in ("core", "shell"))
    points = np.random.default_rng(0).uniform(-200, 450, (300, 3))
    levels = (
        Box((200, 300, 400), center=(0, 0, 200)).level(points),
        -Box([100] * 3, center=(0, 0, 150)).level(points),
    )
    assert np.minimum(shell.level(points), 10) == pytest.approx(np.minimum(np.maximum(*levels), 10))
    assert not shell.surface.doubt.any()
    mesh, volumes = meshed([core, shell], ON_GLASS)
    assert volumes == pytest.approx([1e6, 23e6]) and mesh.domain.mirrors == (0, 1)


@pytest.mark.parametrize(("order", "version", "binary"), [(1, 4.1, 0), (2, 2.2, 1), (3, 4.1, 1)])
def test_the_doubt_of_facets_covers_their_distance_from_the_true_surface(tmp_path, order, version, binary):
    options = {"ElementOrder": order, "MshFileVersion": version, "Binary": binary, "HighOrderOptimize": 1}
    path = write(tmp_path / "ring.msh", lambda occ: {"ring": [occ.addTorus(0, 0, 0, 200, 90)]}, 50, **options)
    shape = MeshRegion(path, unit="nm")
    local, weights = quadrature(2, 8)
    points, areas = shape.shell.everywhere(local)
    areas = np.linalg.norm(areas, axis=2) * weights
    true = np.abs(Torus(200, 90).level(points.reshape(-1, 3) + shape.center)) @ areas.ravel()
    assert 1 < shape.surface.doubt @ areas.sum(axis=1) / true < 8


@pytest.mark.regression
def test_a_sphere_from_a_curved_mesh_with_its_air_gives_the_mie_pole(tmp_path):
    def in_air(occ):
        occ.fragment([(3, occ.addSphere(0, 0, 0, 200))], [(3, occ.addBox(-400, -400, -400, 800, 800, 800))])
        return {"ball": [1], "air": [2]}

    shape = MeshRegion(write(tmp_path / "ball.msh", in_air, 140, ElementOrder=4), "ball", unit="nm")
    modes = find_modes(Resonator(shape, SILICON), tolerance=1e-3, **DIPOLE)
    error, estimate = errors(modes)
    assert modes.converged and len(modes) == 3 and (error < estimate).all() and estimate.max() < 1e-3
    assert 'No body uses "air"' in modes.warnings[0]


@pytest.mark.regression
def test_a_faceted_sphere_does_not_pass_for_a_round_one(tmp_path):
    shape = MeshRegion(write(tmp_path / "ball.msh", ball, 140), unit="nm")
    modes = find_modes(Resonator(shape, SILICON), window=(0.8, 0.92), min_q=5, tolerance=1e-2)
    error, estimate = errors(modes)
    assert (
        len(modes) == 3 and (error > 0.03).all() and (error < estimate).all() and (estimate < 3 * error).all()
    )
    assert not modes.converged and "exact = true" in modes.warnings[0]


def test_a_region_may_go_by_its_number_or_have_no_group_at_all(tmp_path):
    cap = (0.5, 0.5, 1)
    assert MeshRegion(saved(tmp_path, PAIR), 2, unit="nm").region == "cap"
    numbered = saved(tmp_path, PAIR.replace(NAMES, "").replace("12 4 2 2 2", "12 4 2 7 2"))
    assert MeshRegion(numbered, 7, unit="nm").half_size == cap
    with pytest.raises(InputError, match="region is missing. Use one of: 1, 7"):
        MeshRegion(numbered, unit="nm")
    alone = PAIR.replace(NAMES, "").replace("2\n11 4 2 1 1 1 2 3 4\n12 4 2 2", "1\n12 4 2 0")
    assert MeshRegion(saved(tmp_path, alone), unit="nm").half_size == cap


def test_scaled_regions_stay_together(tmp_path):
    path = saved(tmp_path, PAIR)
    bodies = {x: Body(MeshRegion(path, x, unit="nm", scale=100), SILICON) for x in ("Core", "cap")}
    larger = Resonator(bodies).with_parameters({"Core.scale": 300, "cap.scale": 300})
    assert larger.scene.boxes[:, :, 2] == pytest.approx(np.array([[0, 300], [-600, 0]]))
