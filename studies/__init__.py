"""Case files, stored results, the command line, sweeps, plots and the paper's studies."""

from typing import TYPE_CHECKING

from qnm_fem._lazy import on_first_use

if TYPE_CHECKING:
    from studies.case.files.reader import load_case, parse_case
    from studies.case.model import Case
    from studies.output.vtu import write_vtu
    from studies.plots.bands import plot_bands
    from studies.plots.fields import plot_field
    from studies.plots.plane import plot_modes
    from studies.plots.resonator import plot_resonator
    from studies.pulses.plots import animate_pulse, plot_pulse
    from studies.radiation.plots import plot_far_field
    from studies.spectra.plots import plot_spectrum
    from studies.storage.modes_h5 import load_modes, save_modes
    from studies.sweep.run import run_sweep

__all__ = [
    "Case",
    "load_case",
    "load_modes",
    "parse_case",
    "plot_far_field",
    "plot_bands",
    "plot_spectrum",
    "animate_pulse",
    "plot_pulse",
    "plot_field",
    "plot_modes",
    "plot_resonator",
    "run_sweep",
    "save_modes",
    "write_vtu",
]
__getattr__ = on_first_use(__name__)
