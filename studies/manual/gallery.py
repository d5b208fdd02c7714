"""Solve the devices of docs/gallery.md, draw them, and write their table into that page."""

import json
import re
import time
import tomllib
from collections.abc import Sequence
from pathlib import Path

from PIL import Image

import qnm_fem.eigen.find  # noqa: F401  Loaded here, so that the first device is not charged for it.
from geometry.errors import QnmError
from qnm_fem import units
from qnm_fem.modes.mode import Mode, ModeSet
from studies.benchmarks.reference_table import CHECKOUT, MODE_KEYS, Json, read_table
from studies.case.keys import choice
from studies.output.field_views import views_of
from studies.plots.fields import draw_map, plot_field
from studies.plots.style import drawing
from studies.runtime import terminal
from studies.runtime.atomic_files import prepare_folder, write_json, write_text
from studies.storage.modes_h5 import load_modes
from studies.storage.open_input import open_input

PAGE = CHECKOUT / "docs" / "gallery.md"
PICTURES = CHECKOUT / "docs" / "gallery"
DEVICES: dict[str, Json] = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
_HEAD = """\
| example | model | resonance | Q | reference | its resonance | its Q | difference | our estimate | CPU (s) |
|---|---|---|---|---|---|---|---|---|---|
"""


def example_path(name: str) -> Path:
    return CHECKOUT / "studies" / "examples" / f"{name}.toml"


def reference_entry(name: str) -> Json:
    return read_table(CHECKOUT / DEVICES[name]["table"])[DEVICES[name].get("entry", name)]


def wanted_mode(name: str) -> Json:
    """The first of the reference's modes, which is the one that the page shows."""
    entry = reference_entry(name)
    return {key: entry[key] for key in MODE_KEYS & entry.keys()} | entry["modes"][0]


def solve(name: str, folder: Path) -> None:
    """As `qnm-fem solve` does. The folder gets the modes and their CPU time."""
    start = time.process_time()
    job = open_input(example_path(name))
    job.refit()
    if not job.modes.converged:
        raise QnmError(f"The example {name} did not converge.")
    seconds = time.process_time() - start
    job.save(prepare_folder(folder))
    write_json(folder / "time.json", {"cpu_seconds": seconds})


def number_of(wanted: Json, modes: ModeSet) -> int:
    """Of the mode that is nearest to the reference."""
    numbers = [n for n, mode in enumerate(modes) if mode.m == wanted.get("m", mode.m)]
    return min(numbers, key=lambda n: abs(modes[n].energy_ev - complex(*wanted["energy_ev"])))


def shrink(path: Path) -> None:
    """A palette of 256 colours takes far fewer bytes."""
    with Image.open(path) as picture:
        small = picture.convert("RGB").quantize(kmeans=1, dither=Image.Dither.NONE)
    small.save(path, optimize=True)


def draw(name: str, modes: ModeSet) -> None:
    path = prepare_folder(PICTURES) / f"{name}.png"
    plot_field(modes, path, numbers=[number_of(wanted_mode(name), modes)])
    shrink(path)


def draw_cover(modes: dict[str, Mode]) -> None:
    """One of the maps of each mode, side by side, for the README."""
    views = {name: views_of(mode, mode.resonator, "E", ()) for name, mode in modes.items()}
    cuts = {name: views[name][1][DEVICES[name]["cover"]["view"]] for name in modes}
    widths = [cut.aspect for cut in cuts.values()]
    with drawing(path := PICTURES / "cover.png", (2.0 * sum(widths), 2.3)) as fig:
        for axes, (name, cut) in zip(
            fig.subplots(1, len(cuts), width_ratios=widths), cuts.items(), strict=True
        ):
            draw_map(axes, cut, cut.values(views[name][0], "E"))
            axes.set(xticks=[], yticks=[], xlabel="", ylabel="", facecolor="black")
            axes.set_title(DEVICES[name]["cover"]["title"])
    shrink(path)


def resonance(energy: complex, unit: str) -> str:
    return f"{units.from_ev(energy, unit).real:#.6g} {unit.replace('um', 'µm')}"


def short(error: float) -> str:
    return f"{error:.0e}".replace("e-0", "e-")


def quality(q: float) -> str:
    return f"{q:,.0f}" if 1e3 <= q < 1e5 else f"{q:#.4g}" if q < 1e3 else f"{q:.0e}".replace("e+", "e")


def row(name: str, modes: ModeSet, seconds: float) -> str:
    wanted, unit = wanted_mode(name), modes.request.unit
    mode, exact = modes[number_of(wanted, modes)], complex(*wanted["energy_ev"])
    difference = abs(mode.energy_ev / exact - 1)
    if difference > (allowed := max(wanted["rtol"], modes.request.tolerance)):
        raise QnmError(
            f"The example {name} is {difference:.1e} from its reference, and {allowed:g} is allowed."
        )

    cells = [
        f"[`{name}`](#{name})",
        modes.model.replace("3d", "3D"),
        resonance(mode.energy_ev, unit),
        "> " * bool(mode.q_at_least) + quality(mode.q),
        DEVICES[name]["reference"],
        resonance(exact, unit),
        quality(exact.real / (-2 * exact.imag)) if exact.imag else "not resolved",
        short(difference),
        short((mode.error_estimate or 0) + mode.material_error),
        f"{seconds:.1f}" if seconds < 10 else f"{seconds:.0f}",
    ]
    return f"| {' | '.join(cells)} |\n"


def run(results: Path, to_solve: Sequence[str] | None = None) -> None:
    """With `to_solve`, the other devices are read from `results`, where an earlier run left them."""
    to_solve = [choice("device", name, DEVICES) for name in (DEVICES if to_solve is None else to_solve)]
    table, on_cover = _HEAD, {}
    for name in terminal.progress(list(DEVICES), "devices", len(DEVICES)):
        folder = results / name
        if name in to_solve or not (folder / "time.json").exists():
            solve(name, folder)
        modes = load_modes(folder / "modes.h5")
        table += row(name, modes, json.loads((folder / "time.json").read_text())["cpu_seconds"])
        draw(name, modes)
        if "cover" in DEVICES[name]:
            on_cover[name] = modes[number_of(wanted_mode(name), modes)]
    draw_cover(on_cover)
    old = re.compile(rf"^{re.escape(_HEAD)}(\|.*\n)*", re.MULTILINE)
    write_text(PAGE, old.sub(lambda _: table, PAGE.read_text(encoding="utf-8")))
    print(table)
