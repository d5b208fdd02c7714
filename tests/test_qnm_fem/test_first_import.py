"""A first script needs one import, and is told when a file of its own hides one of the packages."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import geometry
import qnm_fem


def run_script(folder, code="import qnm_fem"):
    (folder / "script.py").write_text(code)
    environment = os.environ | {"PYTHONPATH": str(Path(qnm_fem.__file__).parents[1])}
    command = [sys.executable, str(folder / "script.py")]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)


def test_qnm_fem_offers_every_shape_and_error():
    assert all(getattr(qnm_fem, name) is getattr(geometry, name) for name in geometry.__all__)


@pytest.mark.parametrize("own", ["geometry.py", "geometry/__init__.py"])
def test_a_users_geometry_is_named_and_not_run(tmp_path, own):
    (tmp_path / own).parent.mkdir(exist_ok=True)
    (tmp_path / own).write_text("print('mine')")
    done = run_script(tmp_path)
    assert done.returncode == 1 and done.stdout == ""
    assert f'{tmp_path / Path(own).parts[0]} hides the package "geometry"' in done.stderr
    assert "Rename it" in done.stderr


@pytest.mark.parametrize("name", ["studies", "pt_core"])
def test_a_script_with_its_own_studies_is_warned_and_still_runs(tmp_path, name):
    (tmp_path / f"{name}.py").write_text("")
    done = run_script(tmp_path)
    assert done.returncode == 0 and f'hides the package "{name}"' in done.stderr


def test_folders_of_data_hide_nothing_and_the_import_stays_light(tmp_path):
    for name in ("geometry", "studies"):
        (tmp_path / name).mkdir()
    done = run_script(tmp_path, "import sys, qnm_fem; print({'geometry', 'numpy'} & set(sys.modules))")
    assert (done.stdout.strip(), done.stderr) == ("set()", "")
