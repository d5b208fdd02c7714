"""The report of a folder, in a real browser too."""

import base64
import io

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from studies.plots.style import mode_color
from studies.report.sections import Contents

NAME = "</script><img src=x onerror=alert(1)> $a$"
CASE = f"""
[parameters]
r = 200

[materials."{NAME}"]
eps = 12.96

[bodies.wire]
shape = "circle"
material = "{NAME}"
radius = "r"

[solve]
window = ["0.55 eV", "0.9 eV"]
parity = "Ey"
min_q = 3
tolerance = 1e-2

[deform]
methods = ["first-order"]
vary = {{ r = [202] }}
"""
RODS = """
lattice.period = 1000
materials.rod.eps = 11.6
bodies.rod = { shape = "circle", material = "rod", radius = 300 }
solve = { window = ["0.48 eV", "0.71 eV"], parity = "Ey z+", min_q = 10, tolerance = 1e-2 }
bands = { path = [[0.05], [0.1]], points = 2 }
spectrum = { at = ["0.5 eV", "0.51 eV"], angles = [10], polarization = "s" }
"""


@pytest.fixture
def report_pictures():
    return True


@pytest.fixture
def case(tmp_path):
    (path := tmp_path / "<b>wire&amp;.toml").write_text(CASE)
    return path


def shown_mode(browser, part, count):
    """Each row of a figure of fields bears its mode's number on its mode's colour."""
    box = browser.box(f"{part} .maps figure:not([hidden]) svg")
    screen = imread(io.BytesIO(base64.b64decode(browser.call("Page.captureScreenshot")["data"])))
    shown = screen[int(box["top"]) : int(box["bottom"]), int(box["left"]) : int(box["right"]), :3]
    areas = [(np.abs(shown - to_rgb(mode_color(i))).max(axis=2) < 0.02).sum() for i in range(count)]
    return np.flatnonzero(np.array(areas) > 100).tolist()


def test_a_click_on_a_mode_shows_its_field_and_names_stay_text(cli, case, browser, tmp_path):
    out = tmp_path / "out"
    count = len(cli("solve", case, "--out", out, "--json").json["modes"])
    assert cli("deform", out / "modes.h5", "--out", out).status == cli("show", case, "--out", out).status == 0
    assert count > 1 and not (out / "deform-fields.png").exists()
    browser.open(out / "report.html")

    def texts(selector):
        return browser.value(f"[...document.querySelectorAll('{selector}')].map(x => x.textContent)")

    assert texts("h2") == ["solve", "deform", "show"] and "<b>wire&amp;" in texts("h1")[0]
    assert any(NAME[:20] in text for text in texts("td")) and not texts("b, [onerror]")
    for part, mode in ("#part-0", 1), ("#part-0", 0), ("#part-1", 1):
        browser.click(f"{part} tr[data-mode='{mode}']")
        assert shown_mode(browser, part, count) == [mode]
    addresses = {x["request"]["url"] for x in browser.seen("Network.requestWillBeSent")}
    assert {x for x in addresses if not x.startswith("data:")} == {(out / "report.html").as_uri()}
    assert not browser.seen("Log.entryAdded") and not browser.seen("Runtime.exceptionThrown")


def test_bands_and_the_spectrum_of_a_lattice_show_fields_too(cli, tmp_path):
    (case := tmp_path / "rods.toml").write_text(RODS)
    assert (
        cli("bands", case, "--out", tmp_path).status == cli("spectrum", case, "--out", tmp_path).status == 0
    )
    bands, spectrum = (tmp_path / "report.html").read_text().split("<section")[1:]
    assert [bands.count(f'<tr data-mode="{branch}"') for branch in (0, 1)] == [2, 2]
    assert '<tr data-mode="0"' in spectrum and '<figure data-mode="0"' in spectrum


def test_a_sweep_shows_its_stored_fields_or_says_how_to_get_them(cli, case, tmp_path):
    case.write_text(CASE + "[sweep]\nvary = { r = [200] }")
    count = len(cli("sweep", case, "--out", out := tmp_path / "out", "--json").json["points"][0]["modes"])
    assert "With --keep-modes it does" in (out / "report.html").read_text().partition("<script")[0]
    cli("sweep", case, "--out", out, "--keep-modes")
    assert (out / "report.html").read_text().count("<tr data-mode") == count > 1


def test_a_failure_to_draw_loses_nothing_and_a_foreign_report_is_kept(cli, case, tmp_path, monkeypatch):
    def fail(*arguments, **more):
        raise RuntimeError("no <ink>")

    monkeypatch.setattr("matplotlib.figure.Figure.__init__", fail)
    (tmp_path / "report.html").write_text("my notes")
    for _ in range(2):
        done = cli("solve", case, "--out", tmp_path, "--json", "--vtu")
    assert done.status == 0 and done.json["modes"] and (tmp_path / "mode-0.vtu").exists()
    assert (tmp_path / "report-earlier-1.html").read_text() == "my notes"
    (section,) = Contents.read(tmp_path / "report.html").sections
    assert "modes.h5" in section.files and "no <ink>" in section.warnings[0]
    assert "no &lt;ink&gt;" in (tmp_path / "report.html").read_text()
