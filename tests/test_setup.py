"""How `make` treats .venv."""

import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[1] / "scripts" / "environment.sh"


def set_up(folder, python=""):
    environment = os.environ | {"PYTHON": str(python), "PWD": str(folder)}
    return subprocess.run(["sh", SCRIPT], cwd=folder, env=environment, capture_output=True, text=True)


@pytest.fixture
def other_python(tmp_path):
    """A copy of this interpreter, which counts as another."""
    (home := tmp_path / "other" / "bin").mkdir(parents=True)
    (home.parent / "lib").symlink_to(Path(sys.base_prefix, "lib"))
    return Path(shutil.copy(os.path.realpath(sys.executable), home / "python3"))


def test_an_environment_of_the_user_is_used_or_refused_and_never_cleared(tmp_path, other_python):
    venv.create(tmp_path / ".venv", symlinks=True)  # with no pip, as uv makes it
    (mine := tmp_path / ".venv" / "mine").touch()
    assert set_up(tmp_path).returncode == 0
    assert "another Python" in set_up(tmp_path, other_python).stderr
    (tmp_path / ".venv" / "bin" / "python").unlink()
    assert "no working Python" in set_up(tmp_path).stderr
    assert mine.exists()


def test_the_choice_of_python_is_remembered_also_after_a_move(tmp_path, other_python):
    (first := tmp_path / "first one").mkdir()
    assert "making .venv" in set_up(first, other_python).stdout
    again = set_up(first)
    assert (again.returncode, again.stdout, again.stderr) == (0, "", "")
    assert f"from {other_python}" in set_up(first.rename(moved := tmp_path / "moved")).stdout
    assert "making .venv" in set_up(moved, sys.executable).stdout
    assert (moved / ".venv/bin/python").resolve() == Path(sys.executable).resolve()


@pytest.mark.skipif(not (shutil.which("cc") and shutil.which("ldd")), reason="it needs a C compiler")
def test_stand_ins_let_a_library_load_without_the_graphics_that_it_links_to(tmp_path):
    def compile_library(name, code, *options):
        command = ["cc", "-shared", "-fPIC", "-x", "c", "-", "-o", lib / name, *options]
        subprocess.run(command, input=code, text=True, check=True)

    def loads():
        code = f"import ctypes; assert ctypes.CDLL({str(lib / 'libgmsh.so.4')!r}).mesh() == 7"
        return subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0

    (lib := tmp_path / "lib").mkdir()
    compile_library("libXabsent.so", "void XDraw(void) {}")
    code = "void XDraw(void); void window(void) { XDraw(); } int mesh(void) { return 7; }"
    compile_library("libgmsh.so.4", code, f"-L{lib}", "-lXabsent", "-Wl,-rpath,$ORIGIN")
    (lib / "libXabsent.so").unlink()
    assert not loads()
    for _ in range(2):
        subprocess.run(["sh", SCRIPT.with_name("headless_gmsh.sh"), tmp_path], check=True)
        assert loads()
