"""Stored results, and VTU files.

The files data/format-*.h5 are never written again: every release must open them. They hold modes of a
silicon sphere of radius 200 nm on coarse meshes, which the tests hold against the Mie solution.
"""

import os
import resource
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path

import h5py
import meshio
import miepython
import numpy as np
import pytest

from geometry import Displaced, Ellipsoid, InputError, MeshRegion, Sphere, Step
from geometry.cad.gmsh_model import gmsh_model
from qnm_fem import Material, Numerics, Pole, Resonator, find_modes, sphere_modes
from qnm_fem.modes.series import Series
from studies import Case, load_modes, save_modes, write_vtu
from studies.runtime.atomic_files import WriteError
from studies.storage.seal import SEAL_BYTES, seal
from studies.sweep.points import Points

FORMAT_1 = Path(__file__).parents[1] / "data" / "format-1.h5"
POINTS = np.random.default_rng(0).uniform(-150, 150, (40, 3))
CASE = """
bodies.ball = { shape = "sphere", radius = 200, material = "silicon" }
solve = { window = ["0.7 eV", "0.9 eV"], min_q = 5, m = 1, tolerance = 0.01, order = 4, mesh_scale = 1.6 }
"""


@pytest.fixture(scope="module")
def revolved():
    material = Material(12.0, [Pole(3.0, 0.01, 4.0)])
    ball = Resonator(Sphere(200, center=(10, -20, 5)), material, background=Material(1.1))
    modes = find_modes(ball, window=(0.75, 0.9), min_q=5, m=[0, 1], tolerance=1e-2)
    return replace(
        modes,
        modes=(replace(modes[0], q_error=0.01, q_at_least=1e12, material_error=1e-3), *modes[1:]),
        numerical=(replace(modes[0], kind="pml", error_estimate=None),),
        warnings=("ε ≈ 0",),
        series=(Series("bulk modes", "ε has a pole", 4 - 0.005j, (3.9, 4.1), (-0.1, 0.0)),),
        stopped="time",
    )


@pytest.fixture(scope="module")
def mirrored():
    ball = Resonator(Ellipsoid((200, 200, 200), center=(10, -20, 5)), Material(12.96))
    return find_modes(ball, window=(0.78, 0.86), min_q=9, model="3d", numerics=Numerics(order=2))


@pytest.fixture(params=["revolved", "mirrored"])
def modes(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def stored(revolved, tmp_path):
    save_modes(path := tmp_path / "modes.h5", revolved)
    return path


@contextmanager
def rewritten(path):
    """The file as another release might have written it."""
    with h5py.File(path, "r+") as file:
        yield file
    seal(content := memoryview(bytearray(path.read_bytes())))
    path.write_bytes(content)


def facts(record, *but):
    return {x.name: getattr(record, x.name) for x in fields(record) if x.name not in but}


def test_stored_modes_come_back_whole(modes, tmp_path, no_meshing):
    save_modes(tmp_path / "modes.h5", modes)
    loaded = load_modes(tmp_path / "modes.h5")

    assert len(modes) >= 2
    assert loaded.resonator.scene == modes.resonator.scene
    assert [(x.eps, x.poles) for x in loaded.resonator.materials] == [
        (x.eps, x.poles) for x in modes.resonator.materials
    ]
    assert facts(loaded, "modes", "numerical", "resonator") == facts(modes, "modes", "numerical", "resonator")
    for old, new in zip((*modes, *modes.numerical), (*loaded, *loaded.numerical), strict=True):
        assert facts(new, "fields", "resonator") == facts(old, "fields", "resonator")
        assert new.fields.space.mesh.domain == old.fields.space.mesh.domain
        assert np.array_equal(
            new.fields.space.in_cells(new.fields.vector), old.fields.space.in_cells(old.fields.vector)
        )
    for old, new in zip(modes, loaded, strict=True):
        assert np.array_equal(new.magnetic(POINTS), old.magnetic(POINTS))


def test_numerical_modes_are_listed_only_on_request_and_labelled(cli, stored):
    assert "numerical_modes" not in cli("solve", stored, "--json").json
    assert "pml" not in cli("solve", stored).out
    result = cli("solve", stored, "--json", "--numerical").json
    assert len(result["modes"]) == 2 and [mode["kind"] for mode in result["numerical_modes"]] == ["pml"]
    assert "\npml " in cli("solve", stored, "--numerical").out


def write_ball(path, radius):
    with gmsh_model({"Mesh.ElementOrder": 2, "Mesh.MeshSizeMin": 150, "Mesh.MeshSizeMax": 150}) as gmsh:
        ball = gmsh.model.occ.addSphere(0, 0, 0, radius)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [ball], name="ball")
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))


@pytest.mark.parametrize(("kind", "name"), [(Step, "ball.step"), (MeshRegion, "ball.msh")])
def test_a_body_from_a_file_is_stored_as_it_was_read(kind, name, mirrored, tmp_path):
    write_ball(path := tmp_path / name, 200)
    resonator = Resonator(kind(path, unit="nm"), Material(12.96))
    write_ball(path, 210)
    edited = Resonator(kind(path, unit="nm"), Material(12.96))
    path.unlink()
    # Storing does not ask whether the modes belong to the body, which saves a solve here.
    save_modes(tmp_path / "modes.h5", replace(mirrored, resonator=resonator))
    assert load_modes(tmp_path / "modes.h5").resonator.scene == resonator.scene != edited.scene
    one, other = (Points([Case(x, mirrored.request)])[0].key for x in (resonator, edited))
    assert one != other


def test_a_displaced_body_is_stored_without_its_function(mirrored, tmp_path):
    egg = Displaced(Sphere(200), lambda points, normals: 10 * normals[:, 0] ** 2)
    save_modes(tmp_path / "modes.h5", replace(mirrored, resonator=Resonator(egg, Material(12.96))))
    (shape,) = load_modes(tmp_path / "modes.h5").resonator.scene.shapes
    assert shape.level(np.array([[210.0, 0, 0], [0, 200, 0], [0, 0, -200]])) == pytest.approx(0, abs=0.01)


def test_an_order_per_cell_is_stored_at_the_size_of_its_unknowns(mirrored, tmp_path):
    old, rng = mirrored[0].fields, np.random.default_rng(4)
    space = old.space.with_orders(rng.choice([1, 2, 4], len(old.space.whole.cells), p=[0.6, 0.35, 0.05]))
    field = replace(old, space=space, vector=rng.normal(size=space.size) + 0j)
    save_modes(path := tmp_path / "modes.h5", replace(mirrored, modes=(replace(mirrored[0], fields=field),)))
    assert np.array_equal(load_modes(path)[0].electric(POINTS), field.electric(POINTS))
    with h5py.File(path) as file:
        assert file["modes/0"].size == space.size


def test_a_file_with_another_basis_and_numbering_gives_the_same_fields(stored, revolved):
    field, rng = revolved[0].fields, np.random.default_rng(1)
    save_modes(stored, replace(revolved, modes=revolved[:1], numerical=()))
    with rewritten(stored) as file:
        facts = dict(file["modes/0"].attrs)
        space = file["spaces"][facts["space"]]
        mixing = np.linalg.qr(rng.normal(size=(space["basis"].shape[2],) * 2))[0]
        space["basis"][...] = space["basis"][()] @ mixing
        in_cells = field.space.in_cells(field.vector) @ mixing
        numbers = rng.permutation(in_cells.size)
        space["unknowns"][...] = numbers.reshape(in_cells.shape)
        del file["modes/0"]
        file.create_dataset("modes/0", data=in_cells.ravel()[np.argsort(numbers)]).attrs.update(facts)
    assert load_modes(stored)[0].electric(POINTS) == pytest.approx(revolved[0].electric(POINTS), abs=1e-14)


@pytest.mark.parametrize("name", ["format-1.h5", "format-1-3d.h5", "format-2.h5"])
def test_each_format_opens_and_holds_the_mie_mode(name):
    modes = load_modes(FORMAT_1.with_name(name))
    exact = sphere_modes(modes.resonator, window=(0.7, 0.9), min_q=5, m=[0, 1])
    multiplet = np.array([x.electric(POINTS).ravel() for x in (*exact, exact.nearest(1.0, m=1).partner())]).T
    assert len(modes) > 0
    for mode in modes:
        assert abs(mode.energy_ev / exact[0].energy_ev - 1) < mode.error_estimate
        field = mode.electric(POINTS).ravel()
        weights = np.linalg.lstsq(multiplet, field, rcond=None)[0]
        assert np.linalg.norm(multiplet @ weights - field) < 0.05 * np.linalg.norm(field)
        assert weights @ weights == pytest.approx(1, abs=0.05)


def test_deform_goes_on_from_a_stored_result(cli, tmp_path, no_meshing):
    (path := tmp_path / "ball.toml").write_text(
        CASE.partition("solve")[0] + 'deform.vary."ball.radius" = 202'
    )
    done = cli("deform", path, "--modes", FORMAT_1, "--json")
    assert done.status == 0, done.err
    # A sphere's frequencies go as 1/radius.
    energy = complex(*done.json["points"][0]["modes"][0]["energy_ev"])
    assert energy == pytest.approx(load_modes(FORMAT_1)[0].energy_ev * 200 / 202, rel=5e-4)


def test_spectrum_goes_on_from_a_stored_result(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("qnm_fem.eigen.refine.search", lambda *arguments: pytest.fail("a new eigensolve"))
    (path := tmp_path / "ball.toml").write_text(CASE + 'spectrum.at = "1500 nm"')
    done = cli("spectrum", path, "--modes", FORMAT_1, "--json")
    assert done.status == 0 and "reading the modes" in done.err
    efficiency = miepython.efficiencies(3.6, 400, 1500)[0]
    assert done.json["extinction_nm2"] == pytest.approx([efficiency * np.pi * 200**2], rel=1e-2)


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ("200", "201", "bodies.ball.radius"),
        ("silicon", "gold", "the material of ball"),
        ("0.9 eV", "1 eV", "solve.window"),
    ],
)
def test_the_modes_of_another_case_are_refused(cli, tmp_path, old, new, key):
    (path := tmp_path / "ball.toml").write_text(CASE.replace(old, new) + 'deform.vary."ball.radius" = 202')
    done = cli("deform", path, "--modes", FORMAT_1)
    assert done.status == 2 and f"differs in {key}" in done.err


def test_a_newer_a_foreign_and_a_missing_file_are_refused(stored):
    with rewritten(stored) as file:
        file["meshes/0"].attrs["domain.json"] = '{"class": "Popen", "fields": {"args": "ls"}}'
    with pytest.raises(InputError, match="holds Popen.*Upgrade"):
        load_modes(stored)
    with rewritten(stored) as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="format version 99.*Upgrade"):
        load_modes(stored)
    h5py.File(stored, "w").close()
    with pytest.raises(InputError, match="did not write this"):
        load_modes(stored)
    with pytest.raises(InputError, match="No such file"):
        load_modes(stored.with_name("other.h5"))


def test_any_damage_is_refused_before_hdf5_sees_it(cli, stored, monkeypatch):
    content, rng = stored.read_bytes(), np.random.default_rng(2)
    monkeypatch.setattr(h5py, "File", lambda *arguments: pytest.fail("HDF5 got a damaged file"))
    for place in [*range(0, SEAL_BYTES + 16, 7), *rng.integers(len(content), size=60), len(content) - 1]:
        flipped = bytes([content[place] ^ 1 << rng.integers(8)])
        for damaged in (content[:place], content[:place] + flipped + content[place + 1 :], content + flipped):
            stored.write_bytes(damaged)
            with pytest.raises(InputError, match="damaged"):
                load_modes(stored)
    stored.write_bytes(b"Q" + content[1:])
    done = cli("solve", stored)
    assert done.status == 2 and "damaged" in done.err


def test_a_damaged_file_of_format_1_is_refused_and_never_misread(tmp_path):
    content, good, refused = FORMAT_1.read_bytes(), load_modes(FORMAT_1)[0], 0
    for place in np.random.default_rng(2).integers(len(content), size=30):
        (path := tmp_path / "modes.h5").write_bytes(content[:place])
        with pytest.raises(InputError, match="damaged"):
            load_modes(path)
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x10]) + content[place + 1 :])
        try:
            mode = load_modes(path)[0]
        except InputError:
            refused += 1
        else:
            assert mode.energy_ev == good.energy_ev and np.array_equal(mode.fields.vector, good.fields.vector)
    assert refused > 15


def test_a_full_disk_leaves_the_old_file(stored, revolved):
    before, limits = stored.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        with pytest.raises(WriteError, match="Make room"):
            save_modes(stored, revolved)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert stored.read_bytes() == before and os.listdir(stored.parent) == [stored.name]


def test_modes_with_no_mesh_are_refused(tmp_path):
    exact = sphere_modes(Resonator(Sphere(200), Material(12.96)), window=(0.7, 0.9), m=1)
    with pytest.raises(InputError, match="no mesh"):
        save_modes(tmp_path / "modes.h5", exact)
    with pytest.raises(InputError, match="no mesh"):
        write_vtu(tmp_path / "mode.vtu", exact[0])


def test_a_vtu_file_fills_the_body_and_holds_the_fields(modes, tmp_path):
    mode = next((x.partner() for x in modes if x.m), modes[-1])
    write_vtu(tmp_path / "mode.vtu", mode)
    grid = meshio.read(tmp_path / "mode.vtu")

    cells, inside = grid.cells[0].data, grid.cell_data["region"][0] == 0
    volumes = np.linalg.det(grid.points[cells[:, 1:]] - grid.points[cells[:, :1]]) / 6
    assert volumes.min() > 0 and volumes[inside].sum() == pytest.approx(4 / 3 * np.pi * 200**3, rel=0.04)

    chosen = np.random.default_rng(3).choice(cells[inside].ravel(), 200)
    points, regions = grid.points[chosen], np.zeros(200, dtype=int)
    for name, true in (
        ("E", mode.fields.electric(points, regions)),
        ("H", mode.fields.magnetic(points, regions)),
    ):
        written = (grid.point_data[f"{name}_re"] + 1j * grid.point_data[f"{name}_im"])[chosen]
        # These points lie between cells, where a field jumps by about its error.
        assert np.linalg.norm(written - true) < (0.15 if mode.m is None else 0.01) * np.linalg.norm(true)
