"""A bound state of a silicon membrane with pairs of holes, which leaks once the two differ in size.

Its Q falls as the inverse square of the asymmetry (Koshelev et al., Phys. Rev. Lett. 121, 193903 (2018)).
"""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import NullFormatter

from geometry import Cylinder, Lattice
from geometry.errors import QnmError
from pt_core import Design, DesignResult, Morph, TargetFrequency, Tie
from qnm_fem import (
    Background,
    Body,
    Layer,
    Material,
    Mode,
    ModeSet,
    PlaneWave,
    Request,
    Resonator,
    find_modes,
    lattice_spectrum,
    units,
)
from qnm_fem.modes.mode import quality
from studies.plots.style import figure
from studies.runtime.atomic_files import write_csv

# In nm. The sizes are choices, which put the bound state near 1450 nm in the usual 220 nm of silicon.
PERIODS, THICKNESS, RADIUS, OFFSET = (740, 330), 220, 100, 150
REQUEST = Request(window=("1400 nm", "1650 nm"), parity="y- z+", min_q=30, tolerance=1e-3)
PREDICTED, CHECKED = np.arange(5, 21) / 100, (0.1, 0.15, 0.2)
WAVELENGTH, Q = 1550, 500
VARY = {"large.radius": (110, 116), "lattice.period.0": (740, 790)}
TIES = {"small.radius": Tie("large.radius", -1)}


def membrane(asymmetry: float) -> Resonator:
    """The holes' radii are RADIUS × (1 ± asymmetry)."""
    holes = {
        name: Body(
            Cylinder(RADIUS * (1 + sign * asymmetry), THICKNESS, center=(sign * OFFSET, 0, -THICKNESS / 2)),
            Material(1.0),
        )
        for name, sign in (("small", -1), ("large", 1))
    }
    silicon = Background(layers=[Layer(Material(n=3.48), THICKNESS)])
    return Resonator(holes, background=silicon, lattice=Lattice(PERIODS))


def _in_nm(energy: complex) -> float:
    return float(units.from_ev(energy.real, "nm").real)


def _row(method: str, asymmetry: float, modes: ModeSet) -> dict[str, Any]:
    (mode,) = modes
    return {
        "method": method,
        "asymmetry": asymmetry,
        "wavelength (nm)": _in_nm(mode.energy_ev),
        "Q": mode.q,
        "Q times the asymmetry squared": mode.q * asymmetry**2 if asymmetry else None,
        "error of ω": mode.error_estimate,
        "converged": modes.converged,
    }


def _draw_field(axes: Any, mode: Mode) -> None:
    """Two cells, in the middle of the membrane."""
    width = mode.resonator.parameter("lattice.period.0")
    x, y = np.meshgrid(np.linspace(-0.5, 0.5, 181) * width, np.linspace(-1, 1, 161) * PERIODS[1])
    field = mode.electric(np.stack([x, y, 0 * x - THICKNESS / 2], axis=-1))[..., 1]
    field = (field / field.flat[np.abs(field).argmax()]).real
    image = axes.pcolormesh(x, y, field, cmap="RdBu_r", vmin=-1, vmax=1, shading="gouraud")
    axes.figure.colorbar(image, label="over its peak", ticks=(-1, 0, 1), shrink=0.8)
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 60))[:, None]
    for name, centre in ("small", -OFFSET), ("large", OFFSET):
        rims = (
            centre + 1j * PERIODS[1] * np.arange(-1, 2) + mode.resonator.parameter(f"{name}.radius") * circle
        )
        axes.plot(rims.real, rims.imag, color="black", linewidth=0.7)
    axes.set(xlabel="x (nm)", ylabel="y (nm)", ylim=(y.min(), y.max()), aspect="equal")
    axes.set_title("$E_y$ of the designed mode")
    axes.grid(False)


def _draw_law(axes: Any, rows: list[dict[str, Any]]) -> None:
    predicted, solved = (
        np.array([(row["asymmetry"], row["Q"]) for row in rows if row["method"] == method]).T
        for method in ("morph", "full solve")
    )
    law = predicted[1, 0] * (PREDICTED[0] / PREDICTED) ** 2
    axes.loglog(*predicted, label="morph, from the bound state")
    axes.loglog(*solved, "o", markerfacecolor="white", label="full solves")
    axes.loglog(PREDICTED, law, ":", color="black", label="1/α²")
    axes.set(xlabel="asymmetry α", ylabel="Q", title="Radii of r (1 ± α)")
    axes.set_xticks((PREDICTED[0], *CHECKED))
    axes.set_yticks((200, 500, 1000, 2000))
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    axes.legend()


def _steps(design: DesignResult) -> list[dict[str, Any]]:
    return [
        {"solve": i, **step.parameters, "wavelength (nm)": _in_nm(energy), "Q": quality(energy)}
        for i, step in enumerate(design.history, start=1)
        for energy in step.energies_ev
    ]


def _draw_design(axes: Any, steps: list[dict[str, Any]]) -> None:
    path = np.array([(step["wavelength (nm)"], step["Q"]) for step in steps])
    axes.plot(*path.T, "o-", markerfacecolor="white", label="full solves")
    axes.plot(WAVELENGTH, Q, "+", color="black", markersize=14, label="target")
    axes.annotate("start", path[0], xytext=(6, -3), textcoords="offset points")
    axes.set(xlabel="wavelength (nm)", ylabel="Q", title="The design loop")
    axes.legend()


def run(out: Path) -> None:
    bound = find_modes(membrane(0), REQUEST)
    predictions = Morph(bound).sweep(map(membrane, PREDICTED))
    solved = {x: find_modes(membrane(x), REQUEST) for x in CHECKED}
    rows = [_row("the one solve", 0.0, bound)]
    rows += [_row("morph", *each) for each in zip(PREDICTED, predictions, strict=True)]
    rows += [_row("full solve", *each) for each in solved.items()]
    write_csv(out / "metasurface.csv", rows)

    start, goal = solved[0.15], TargetFrequency(f"{WAVELENGTH} nm", q=Q)
    design = Design(start.resonator, REQUEST, VARY, goal, ties=TIES).run(start)
    write_csv(out / "metasurface-design.csv", steps := _steps(design))
    if not design.converged:
        raise QnmError(" ".join(design.warnings))

    # A driven solve, which knows nothing of the mode, shows the line that an experiment would see.
    wavelengths = WAVELENGTH * (1 + np.linspace(-6, 6, 200) / Q)
    light = PlaneWave((0, 0, -1), (0, 1, 0))
    spectrum = lattice_spectrum(
        design.modes.resonator, [f"{x} nm" for x in wavelengths], light, tolerance=0.1
    )
    write_csv(
        out / "metasurface-spectrum.csv",
        [
            {"wavelength (nm)": x, "reflectance": y}
            for x, y in zip(wavelengths, spectrum.reflectance, strict=True)
        ],
    )

    with figure(out / "metasurface.png", 2, 2, panel=(3.8, 3.1)) as (_, ((field, law), (path, line))):
        _draw_field(field, design.modes[0])
        _draw_law(law, rows)
        _draw_design(path, steps)
        line.plot(wavelengths, spectrum.reflectance)
        line.axvspan(*(WAVELENGTH * (1 + np.array([-0.5, 0.5]) / Q)), color="0.9", label="target's\nwidth")
        line.set(xlabel="wavelength (nm)", ylabel="reflectance", title="The design, lit from above")
        line.legend(loc="upper left")
