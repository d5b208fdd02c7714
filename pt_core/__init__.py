"""Perturbation theories, responses from modes, the morphing model and design searches."""

from typing import TYPE_CHECKING

from qnm_fem._lazy import on_first_use

if TYPE_CHECKING:
    from pt_core.design.goals import ExceptionalPoint, HighestQ, TargetFrequency, TargetSpectrum
    from pt_core.design.loop import Design
    from pt_core.design.parameter_box import Tie
    from pt_core.design.result import DesignResult
    from pt_core.first_order.coupled_modes import FirstOrder, HigherOrder
    from pt_core.method import Method, Prediction
    from pt_core.method_table import method_named
    from pt_core.morph.derivatives import Derivatives, derivatives
    from pt_core.morph.method import Morph
    from pt_core.reference.full_wave import FullWave
    from pt_core.reference.mode_tracking import follow
    from pt_core.response.deformed_spectra import DeformedSpectra
    from pt_core.response.modal_spectrum import ModalSpectrum, modal_spectrum
    from pt_core.response.morphed_spectra import MorphedPurcell, MorphedSpectra
    from pt_core.response.purcell import purcell_factor, purcell_shares
    from pt_core.second_order.shift import SecondOrder

__all__ = [
    "DeformedSpectra",
    "Derivatives",
    "Design",
    "DesignResult",
    "ExceptionalPoint",
    "FirstOrder",
    "FullWave",
    "HigherOrder",
    "HighestQ",
    "Method",
    "ModalSpectrum",
    "Morph",
    "MorphedPurcell",
    "MorphedSpectra",
    "Prediction",
    "SecondOrder",
    "TargetFrequency",
    "TargetSpectrum",
    "Tie",
    "derivatives",
    "follow",
    "method_named",
    "modal_spectrum",
    "purcell_factor",
    "purcell_shares",
]
__getattr__ = on_first_use(__name__)
