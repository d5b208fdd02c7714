"""Figs. 3c and S6 to S9: extinction spectra of deformed spheres, by Eq. (4), morph and direct solves."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from geometry import Box, Sphere, Spheroid
from geometry.arrays import RealArray
from pt_core import DeformedSpectra, MorphedSpectra, modal_spectrum
from pt_core.response.deformed_spectra import REMAINDERS
from pt_core.response.morphed_spectra import MorphedSpectrum
from qnm_fem import SILICON, SILVER, Material, PlaneWave, Resonator, Spectrum, direct_spectrum, sphere_modes
from studies.plots.style import COLORS, FULL_WAVE, THEORY, figure
from studies.runtime import terminal
from studies.runtime.atomic_files import write_csv

STYLES = {
    "full": THEORY | {"color": COLORS[0], "label": "Eq. (4), full remainder"},
    "zero-frequency": {"color": COLORS[1], "linewidth": 1.2, "label": "Eq. (4), zero-frequency modes"},
    "none": {"color": COLORS[2], "linewidth": 1.2, "linestyle": "--", "label": "Eq. (4), QNMs alone"},
    "morph": {"color": "black", "linewidth": 0.9, "linestyle": (0, (4, 2)), "label": "morph"},
}
WAVES = {"x": PlaneWave((0, 0, -1), (1, 0, 0)), "z": PlaneWave((1, 0, 0), (0, 0, 1))}
"""By the direction of E. A spheroid's axis is z."""


class Comparison(NamedTuple):
    body: str
    ratio: float
    polarization: str
    area: float
    """πa², the unit of the figures."""
    predicted: dict[str, RealArray]
    direct: Spectrum
    dense: Spectrum
    """The full wave at every frequency, from few factorisations. It shows the lines between the points."""
    morphed: MorphedSpectrum

    def errors(self) -> dict[str, Any]:
        """The largest differences, over the peak of the full wave."""
        peak, picked = self.dense.extinction.max(), np.isin(self.dense.energy_ev, self.direct.energy_ev)
        row: dict[str, Any] = {"body": self.body, "b/a": self.ratio, "E along": self.polarization}
        for name, values in self.predicted.items():
            row[f"{name}, at the points"] = np.abs(values[picked] - self.direct.extinction).max() / peak
            row[f"{name}, anywhere"] = np.abs(values - self.dense.extinction).max() / peak
        row["morph, its error estimate"] = self.morphed.error_estimate
        return row | {"error of the direct solves": self.direct.error_estimate}


class Family:
    """A sphere of radius a, whose basis is every mode in a window with a Q above 1."""

    def __init__(
        self, material: Material, radius: float, window: tuple[float, float], energies: RealArray
    ) -> None:
        self.material, self.radius, self.energies = material, radius, energies
        modes = sphere_modes(Resonator(Sphere(radius), material), window=window, m=[0, 1, 2, 3], min_q=1)
        self.theories = {
            axis: {name: DeformedSpectra(modes, energies, wave, remainder=name) for name in REMAINDERS}
            for axis, wave in WAVES.items()
        }

    def spheroids(self) -> list[Comparison]:
        """With E along one of the equal axes, then along the other one."""
        return [shape for axis in WAVES for shape in self.compared("spheroid", [0.8, 0.9, 1.1, 1.2], axis)]

    def compared(self, kind: str, ratios: Sequence[float], axis: str = "x") -> list[Comparison]:
        a, wave = self.radius, WAVES[axis]
        results = []
        body = f"{self.material.name} {kind}"
        shapes = [Spheroid(a, a * x) if kind == "spheroid" else Box((2 * a,) * 3, a * x) for x in ratios]
        tolerance = 1e-2 if kind == "spheroid" else 2e-2
        morph = MorphedSpectra(Resonator(Sphere(a), self.material), self.energies, wave, tolerance=tolerance)
        if kind == "spheroid":
            morph.cover(shapes)  # so few shapes would else be solved one by one, and test no interpolation
        cases = zip(ratios, shapes, morph.sweep(shapes), strict=True)
        for ratio, shape, morphed in terminal.progress(cases, body, len(ratios)):
            resonator = Resonator(shape, self.material)
            points = self.energies[::8] if kind == "spheroid" else self.energies[8::32]
            direct = direct_spectrum(resonator, points, wave, tolerance=1e-3 if kind == "spheroid" else 2e-2)
            dense = modal_spectrum(resonator, self.energies, wave, tolerance=tolerance)
            predicted = {name: x.spectrum_of(shape).extinction for name, x in self.theories[axis].items()}
            predicted["morph"] = morphed.extinction
            results.append(Comparison(body, ratio, axis, np.pi * a * a, predicted, direct, dense, morphed))
        return results


def _draw(out: Path, name: str, shapes: Sequence[Comparison], shown: Sequence[str] = REMAINDERS[:2]) -> None:
    rows, columns = (2, (len(shapes) + 1) // 2) if len(shapes) > 2 else (1, 2)
    with figure(out / f"{name}.png", rows, columns, panel=(4.2, 3.0), sharey=True) as (fig, grid):
        for axes, shape in zip(grid.flat, shapes, strict=False):
            x = shape.dense.energy_ev
            axes.plot(x, shape.dense.extinction / shape.area, color="0.8", linewidth=3.5, label="full wave")
            for method in (*shown, "morph"):
                axes.plot(x, shape.predicted[method] / shape.area, **STYLES[method])
            dots = shape.direct.energy_ev, shape.direct.extinction / shape.area
            axes.plot(*dots, color="black", label="direct solves", **FULL_WAVE | {"markersize": 4})
            title = f"{shape.body}, b/a = {shape.ratio}"
            title += f", E along {shape.polarization}" if "spheroid" in shape.body else ""
            axes.set(title=title, xlabel="energy (eV)", ylabel="extinction / πa²")
        for axes in grid.flat[len(shapes) :]:
            axes.set_visible(False)
        fig.legend(*grid.flat[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    table = []
    for shape in shapes:
        points = dict(zip(shape.direct.energy_ev, shape.direct.extinction, strict=True))
        for i, energy in enumerate(shape.dense.energy_ev):
            row = {"b/a": shape.ratio, "E along": shape.polarization, "energy (eV)": energy}
            row |= {f"Eq. (4), {name} (nm2)": shape.predicted[name][i] for name in REMAINDERS}
            row["morph (nm2)"] = shape.morphed.extinction[i]
            table.append(
                row | {"full wave (nm2)": shape.dense.extinction[i], "direct (nm2)": points.get(energy)}
            )
    write_csv(out / f"{name}.csv", table)


def run(out: Path) -> None:
    silver = Family(SILVER, 50, (3, 5.55), np.linspace(2, 5, 241))
    silicon = Family(SILICON, 200, (0.7, 1.3), np.linspace(0.6, 1.25, 241))
    figures = {
        "fig3c": silver.compared("cuboid", [0.9, 0.8, 0.7, 0.6]),
        "figS7": silver.spheroids(),
        "figS8": silicon.spheroids(),
        "figS9": silicon.compared("cuboid", [0.9, 0.8, 0.7, 0.6, 0.5]),
    }
    for name, shapes in figures.items():
        _draw(out, name, shapes)
    _draw(out, "figS6", figures["fig3c"][::3], REMAINDERS)
    errors = [shape.errors() for shapes in figures.values() for shape in shapes]
    write_csv(out / "errors.csv", errors)
    rounded = [
        {key: f"{x:.2g}" if "," in key or "error" in key else x for key, x in row.items()} for row in errors
    ]
    terminal.print_table(
        rounded, "The largest error over the peak: of Eq. (4) for each remainder, and of morph", left=["body"]
    )
