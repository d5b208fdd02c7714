"""Fig. 4: an exceptional point and a super-cavity mode of a silicon dumbbell on a mirror."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import least_squares, minimize_scalar

from geometry.arrays import ComplexArray, RealArray
from pt_core import FirstOrder, FullWave, Method, Morph
from qnm_fem import Mode, ModeSet, find_modes
from qnm_fem.modes.mode import quality
from studies.output.field_slices import Slice
from studies.paper.dumbbell_model import BELL, D1, D2, REQUEST, exceptional_point, super_cavity, te_pair
from studies.plots.fields import draw_map
from studies.plots.style import COLORS, FULL_WAVE, figure
from studies.runtime.atomic_files import write_csv

OMEGA, GAMMA = "Ω (eV)", "Γ (eV)"
PAPER_D2, PAPER_D, PAPER_Q, PAPER_GAIN = 1.2558 * 500, 650.0, 240.0, 20.0


class TwoModes:
    """Eq. (2) as the paper takes it: M1 and M2 with no twins, and H linear in the two diameters."""

    name = "first-order, 2 × 2"

    def __init__(self, modes: ModeSet) -> None:
        theory = FirstOrder(modes)
        self.slopes = np.array([theory.matrix({name: 601})[:2, :2] for name in (D1, D2)])
        self.rest = np.diag([mode.energy_ev for mode in modes])

    def __call__(self, d1: Any, d2: Any) -> ComplexArray:
        """Both energies, by rising real part: shape (..., 2)."""
        changes = np.stack(np.broadcast_arrays(d1, d2), axis=-1) - 600
        return np.sort_complex(
            np.linalg.eigvals(np.linalg.inv(np.eye(2) + np.tensordot(changes, self.slopes, 1)) @ self.rest)
        )

    def exceptional_point(self) -> RealArray:
        return least_squares(lambda d: (1e4 * np.diff(self(*d)) ** 2).view(float), [600, 600]).x

    def best_q(self) -> tuple[float, float]:
        found = minimize_scalar(lambda d: -max(map(quality, self(d, d))), bounds=(620, 700))
        return found.x, -found.fun


def pairs(method: Method, d1: Iterable[float], d2: Iterable[float]) -> ComplexArray:
    """The two modes with E along φ. A full solve finds others beside them."""
    sets = method.sweep({D1: a, D2: b} for a, b in zip(d1, d2, strict=True))
    return np.array([[mode.energy_ev for mode in te_pair(modes)] for modes in sets])


def rows(method: str, d1: Any, d2: Any, energies: ComplexArray) -> list[dict[str, Any]]:
    places = zip(*(x.ravel() for x in np.broadcast_arrays(d1, d2)), energies.reshape(-1, 2), strict=True)
    return [
        {"method": method, "D1 (nm)": a, "D2 (nm)": b, OMEGA: x.real, GAMMA: -2 * x.imag, "Q": quality(x)}
        for a, b, both in places
        for x in both
    ]


def draw_fields(path: Path, modes: Sequence[Mode], titles: Sequence[str]) -> None:
    with figure(path, 1, len(modes), panel=(4.2, 3.5), squeeze=False) as (fig, axes):
        for panel, mode, title in zip(axes[0], modes, titles, strict=True):
            # On the plane y = 0, E_φ is ±E_y.
            cut = Slice(mode.resonator)
            values = 1e5 * cut.values(mode, "Ey") * np.sign(cut.points[..., 0])
            # A mode's sign is free.
            image = draw_map(panel, cut, values * np.sign(np.nansum(values**3)), signed=True)
            panel.set_title(f"{title}\n{mode.energy_ev.real:.4f} eV, Q = {mode.q:.1f}")
            fig.colorbar(image, label=r"Re $E_\varphi$ ($10^{-5}$ nm$^{-3/2}$)", shrink=0.8)


def draw_sheets(out: Path, theory: TwoModes, point: RealArray) -> None:
    # The grid passes through the exceptional point, where the sheets meet.
    d1, d2 = np.meshgrid(*(x + np.linspace(-30, 30, 61) for x in point))
    energies, meeting = theory(d1, d2), theory(*point).mean()
    write_csv(out / "fig4c.csv", rows(theory.name, d1, d2, energies))
    with figure(
        out / "fig4c.png", 1, 2, panel=(5, 4.2), subplot_kw={"projection": "3d", "computed_zorder": False}
    ) as (_, axes):
        parts = (OMEGA, energies.real, meeting.real), (GAMMA, np.sort(-2 * energies.imag), -2 * meeting.imag)
        for panel, (name, sheets, height) in zip(axes, parts, strict=True):
            for sheet, color in zip(np.moveaxis(sheets, -1, 0), COLORS, strict=False):
                panel.plot_surface(d1, d2, sheet, color=color, alpha=0.65, linewidth=0)
            panel.plot(*point[:, None], [height], "k*", markersize=11, zorder=5, label="exceptional point")
            panel.set(xlabel="D1 (nm)", ylabel="D2 (nm)", title=name)
            panel.view_init(16, -65)
            panel.locator_params(nbins=4)
        axes[0].legend()


def branches(energies: ComplexArray) -> ComplexArray:
    """The two columns, swapped where that keeps each continuous."""
    energies = energies.copy()
    for before, here in zip(energies, energies[1:], strict=False):
        if abs(here[::-1] - before).sum() < abs(here - before).sum():
            here[:] = here[::-1]
    return energies


def draw_curves(axes: Any, x: RealArray, energies: ComplexArray, last: str, name: str, **style: Any) -> None:
    second = -2 * energies.imag if last == GAMMA else energies.real / (-2 * energies.imag)
    for panel, values, title in zip(axes, (energies.real, second), (OMEGA, last), strict=True):
        panel.plot(x, values, **style)[0].set_label(name)
        panel.set_ylabel(title)


def draw_meeting(out: Path, theory: TwoModes, full: FullWave, point: RealArray, true: RealArray) -> None:
    line, some = point[0] + np.linspace(-25, 25, 201), true[0] + np.array([-24, -16, -8, -3, 0, 3, 8, 16, 24])
    predicted, solved = branches(theory(line, point[1])), pairs(full, some, 0 * some + true[1])
    write_csv(
        out / "fig4d.csv",
        rows(theory.name, line, point[1], predicted) + rows(full.name, some, true[1], solved),
    )
    with figure(out / "fig4d.png", 2, 1, panel=(5.2, 2.8), sharex=True) as (_, axes):
        draw_curves(axes, line, predicted, GAMMA, f"{theory.name}, D2 = {point[1]:.2f} nm", color=COLORS[0])
        draw_curves(
            axes, some, solved, GAMMA, f"full-wave, D2 = {true[1]:.2f} nm", color="black", **FULL_WAVE
        )
        axes[0].annotate(
            "exceptional point",
            (point[0], predicted[100, 0].real),
            (-95, -35),
            textcoords="offset points",
            arrowprops={"arrowstyle": "->"},
        )
        axes[0].legend()
        axes[1].set_xlabel("D1 (nm)")


def draw_q(out: Path, theory: TwoModes, full: FullWave, best: float) -> None:
    line, some = np.linspace(570, 700, 131), np.array([570, 590, 610, 630, 650, best, 680, 700])
    curves = [
        (theory.name, line, branches(theory(line, line)), {"color": COLORS[0]}),
        (Morph.name, line, branches(pairs(Morph(full.modes), line, line)), {"color": COLORS[1]}),
        (full.name, some, pairs(full, some, some), {"color": "black", **FULL_WAVE}),
    ]
    write_csv(
        out / "fig4e.csv", [row for name, x, energies, _ in curves for row in rows(name, x, x, energies)]
    )
    with figure(out / "fig4e.png", 2, 1, panel=(5.2, 2.8), sharex=True) as (_, axes):
        for name, x, energies, style in curves:
            draw_curves(axes, x, energies, "Q", name, **style)
        axes[0].legend()
        axes[1].set_xlabel("D1 = D2 (nm)")


def run(out: Path) -> None:
    modes = find_modes(BELL, REQUEST)
    theory, full = TwoModes(modes), FullWave(modes)
    point, (diameter, q) = theory.exceptional_point(), theory.best_q()
    met, peak = exceptional_point().run(modes), super_cavity("morph").run(modes)
    true, best = np.array([met.parameters[D1], met.parameters[D2]]), max(peak.modes, key=lambda mode: mode.q)

    draw_fields(out / "fig4b.png", modes, ["M1", "M2"])
    draw_sheets(out, theory, point)
    draw_meeting(out, theory, full, point, true)
    draw_q(out, theory, full, peak.parameters[D1])
    predicted = max(FirstOrder(modes).modes_of({D1: diameter, D2: diameter}), key=lambda mode: mode.q)
    titles = [f"first-order, D = {diameter:.1f} nm", f"full-wave, D = {peak.parameters[D1]:.1f} nm"]
    draw_fields(out / "fig4f.png", [predicted, best], titles)
    figures = {
        "exceptional point, D1 (nm)": (None, point[0], true[0]),
        "exceptional point, D2 (nm)": (PAPER_D2, point[1], true[1]),
        "super-cavity mode, D (nm)": (PAPER_D, diameter, peak.parameters[D1]),
        "super-cavity mode, Q": (PAPER_Q, q, best.q),
    }
    # The paper does not say to which Q its gain refers.
    for name, mode in zip(("M1", "M2"), modes, strict=True):
        figures[f"that Q over the Q of {name} at 600 nm"] = PAPER_GAIN, q / mode.q, best.q / mode.q
    write_csv(
        out / "fig4.csv",
        (
            {"quantity": name, "paper": paper, theory.name: ours, "full-wave": exact}
            | {"2 × 2 less paper": paper and ours - paper, "2 × 2 less full-wave": ours - exact}
            for name, (paper, ours, exact) in figures.items()
        ),
    )
