"""A fitted permittivity beside its data."""

from pathlib import Path

import numpy as np

from qnm_fem.materials.measured.fit import Fit, percent
from qnm_fem.units import WAVELENGTH_METRES, from_ev
from studies.plots.style import COLORS, FULL_WAVE, THEORY, figure, label


def plot_fit(fit: Fit, path: Path, unit: str = "eV") -> None:
    """Re ε, Im ε and the relative error, against a wavelength, energy or frequency in `unit`."""
    material = fit.material
    dense = np.union1d(np.geomspace(*fit.range_ev, 1500), fit.energy_ev)
    curve, points = from_ev(dense, unit), from_ev(fit.energy_ev, unit)
    model = material.permittivity(dense)
    dots = FULL_WAVE | ({"markersize": 1.5, "zorder": 1} if len(points) > 100 else {})
    kind = "wavelength" if unit in WAVELENGTH_METRES else "energy" if unit.endswith("eV") else "frequency"
    with figure(path, 1, 3, panel=(3.8, 3.2), sharex=True) as (fig, axes):
        for axis, part, name in ((axes[0], np.real, "Re ε"), (axes[1], np.imag, "Im ε")):
            axis.plot(points, part(fit.eps_data), color=COLORS[1], label="data", **dots)
            axis.plot(curve, part(model), color=COLORS[0], label="fit", **THEORY)
            axis.set_ylabel(name)
        # On a linear scale a small loss, which sets Q, would look well fitted whatever its error.
        loss = fit.eps_data.imag
        if loss.any() and loss.max() > 30 * (least := loss[loss > 0].min()):
            if loss.min() > 0:
                axes[1].set_yscale("log")
            else:
                axes[1].set_yscale("symlog", linthresh=least)
                axes[1].set_ylim(bottom=-least / 5)
        axes[0].legend()
        axes[2].plot(points, 100 * fit.relative_error, color=COLORS[0], **dots)
        axes[2].set(ylabel="|Δε| / |ε| (%)", ylim=(0, 110 * fit.max_relative_error or 1))
        for axis in axes:
            axis.set_xlabel(f"{kind} ({unit.replace('um', 'µm')})")
            axis.set_xscale("log" if curve.max() > 20 * curve.min() else "linear")
        count = len(material.poles)
        verdict = f"{count} pole{'s' * (count != 1)}, largest error {percent(fit.max_relative_error)}"
        fig.suptitle(f"{label(material.name)}: {'POOR FIT, ' * bool(fit.problem)}{verdict}")
