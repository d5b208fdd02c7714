"""Figs. 2 and S2: a silicon rod whose side wall moves, evenly or as a sine."""

from pathlib import Path

import numpy as np

from geometry import Cylinder, Displaced
from geometry.arrays import RealArray
from pt_core import FirstOrder, FullWave, Morph, SecondOrder
from qnm_fem import Mode, Resonator, find_modes
from qnm_fem.materials.builtin import SILICON
from studies.paper.comparison import BROADENING, SHIFT, panels, save, shift_of, swept
from studies.plots.style import FULL_WAVE, MAGNITUDE_MAP, SIGNED_MAP, figure
from studies.runtime.atomic_files import write_csv

ROD, B = Cylinder(radius=200, height=400), "b (nm)"
PAPER_ENERGY = 0.74 - 0.034j


def sine(points: RealArray, normals: RealArray) -> RealArray:
    return np.sin(2 * np.pi * points[:, 2] / ROD.height) * np.hypot(normals[:, 0], normals[:, 1])


def wider(b: float) -> Cylinder:
    return Cylinder(ROD.radius + b, ROD.height)


def wavy(b: float) -> Displaced:
    return Displaced(ROD, sine, b)


def draw_wall(path: Path, mode: Mode) -> None:
    """The field just outside the side wall, where D⊥ is E⊥."""
    phi, z = np.meshgrid(np.linspace(-np.pi, np.pi, 73), np.linspace(-198, 198, 45))
    outward = np.stack([np.cos(phi), np.sin(phi), 0 * z], axis=-1)
    field = mode.electric(200.01 * outward + z[..., None] * [0, 0, 1]).real
    normal, along = (field * outward).sum(axis=-1), (field * np.cross([0, 0, 1], outward)).sum(axis=-1)
    phi = np.degrees(phi)
    parallel = np.hypot(along, field[..., 2])
    sparse = np.s_[2::4, 2::4]
    with figure(path, 1, 2) as (fig, axes):
        maps = (normal, SIGNED_MAP, "Re D⊥"), (parallel, MAGNITUDE_MAP, "Size of Re E∥")
        for axis, (values, colors, name) in zip(axes, maps, strict=True):
            fig.colorbar(axis.pcolormesh(phi, z, 1e5 * values, cmap=colors), label=r"$10^{-5}$ nm$^{-3/2}$")
            axis.set(xlabel="φ (degrees)", ylabel="z (nm)", title=f"{name} on the side wall")
        arrows = phi[sparse], z[sparse], along[sparse], field[..., 2][sparse]
        axes[1].quiver(*arrows, color="white", edgecolor="black", linewidth=0.5, width=0.008, pivot="mid")


def run(out: Path) -> None:
    modes = find_modes(Resonator(ROD, SILICON), window=("0.7 eV", "0.8 eV"), m=1, min_q=5, tolerance=1e-6)
    first, second, morph, full = FirstOrder(modes), SecondOrder(modes), Morph(modes), FullWave(modes)
    draw_wall(out / "fig2a.png", modes[0])

    lines, points = np.linspace(-20, 20, 21), [-20, -10, 10, 20]
    sweeps = {"even": (wider, "h = b (grey: Eq. (3))"), "sine": (wavy, "h = b sin(2πz/d)")}
    with figure(out / "fig2b.png", 2, 2, sharex=True) as (_, axes):
        for column, (name, (target, title)) in zip(axes.T, sweeps.items(), strict=True):
            rows = []
            for method, values in (first, lines), (second, lines), (morph, lines), (full, points):
                rows += swept(method, B, values, target, lambda mode: "(1,1,1)")
            slope = 1e3 * first.shifts(target(1))[0]
            for axis, rise in zip(column, (slope.real, -2 * slope.imag), strict=True):
                axis.plot(lines, rise * lines, color="0.6", linewidth=0.8)
            panels(column, rows, B, title, (SHIFT, BROADENING))
            if name == "even":  # room for the legend, whose circle would pass for a point of the curve
                column[0].set_ylim(top=2 * column[0].get_ylim()[1])
            save(out / f"fig2b-{name}.csv", rows, B)

    slope, steps = first.shifts(wider(1))[0], np.array([0.5, 1, 2, 3, 4])
    quotients = (
        np.array([shift_of(row) for row in swept(full, B, steps, wider, lambda mode: "(1,1,1)")]) / steps
    )
    parts = {"Ω": quotients.real / slope.real - 1, "Γ": quotients.imag / slope.imag - 1}
    with figure(out / "figS2.png") as (_, axis):
        for name, difference in parts.items():
            (dots,) = axis.plot(steps, difference, label=name, **FULL_WAVE)
            axis.plot(
                [0, 4], np.polyval(np.polyfit(steps, difference, 1), [0, 4]), "--", color=dots.get_color()
            )
        axis.set(xlabel="step b (nm)", ylabel="finite difference / Eq. (3) − 1", xlim=(0, None))
        axis.legend()
    rows = [
        {B: b} | {f"relative difference of d{x}/db": y[i] for x, y in parts.items()}
        for i, b in enumerate(steps)
    ]
    write_csv(out / "figS2.csv", rows)

    numbers = {
        "energy (eV)": modes[0].energy_ev,
        "energy in the paper (eV)": PAPER_ENERGY,
        "difference (eV)": modes[0].energy_ev - PAPER_ENERGY,
        "slope for h = b (eV/nm)": slope,
    }
    for cutoff in (3, 10, 30, None):
        shift = SecondOrder(modes, cutoff).modes_of(sine)[0].energy_ev - modes[0].energy_ev
        numbers[
            f"coefficient of the sine, {f'modes below {cutoff} eV' if cutoff else 'all modes'} (eV/nm²)"
        ] = shift
    write_csv(out / "numbers.csv", ({"quantity": x, "Re": y.real, "Im": y.imag} for x, y in numbers.items()))
