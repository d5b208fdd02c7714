"""The cases, commands and code of the manual run as they stand."""

import re
import shlex
from pathlib import Path

import pytest

from studies import parse_case
from studies.sweep.points import Points

pytestmark = pytest.mark.regression


def page(name):
    return (Path(__file__).parents[2] / "docs" / name).read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(f"^```{language}\n(.*?)^```", page(name), re.DOTALL | re.MULTILINE)


def test_the_manual_runs(cli, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (case,), (sweep,) = blocks("case-file.md", "toml"), blocks("batch.md", "toml")
    assert len(Points([parse_case(case + sweep)])) == 42
    Path("rod.toml").write_text(case)
    assert cli("solve", "rod.toml", "--out", "rod").status == 0
    parse_case(*blocks("../README.md", "toml"))
    for name in ("../README.md", "commands.md", "batch.md", "weak-forms.md"):
        for code in blocks(name, "python"):
            exec(code, {})
    assert Path("dipole.vtu").exists() and "{'rod.radius': 210} [(" in capsys.readouterr().out


def test_the_tutorial_runs_and_says_what_it_finds(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in "".join(blocks("tutorial.md", "sh")).splitlines():
        assert cli(*shlex.split(line)[1:]).status == 0, line
    names = {}
    exec(*blocks("tutorial.md", "python"), names)

    text, plasmon, design = page("tutorial.md"), names["plasmon"], names["design"]
    assert f"at {plasmon.frequency('nm').real:.0f} nm with Q = {plasmon.q:.0f}." in text
    assert f"height of {design.parameters['body.height']:.1f} nm" in text
    assert design.modes[0].energy_ev.real == pytest.approx(1239.842 / 800, rel=2e-4)
    for name in re.findall(r"`((?:fit|rod)/\S+)`", text):
        assert Path(name).is_file()
