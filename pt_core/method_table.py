"""The methods by the names that case files and commands use."""

from importlib import import_module

from geometry.errors import InputError, suggestion
from pt_core.method import Method

# Each name's class, imported on first use. The command and the studies offer all of these.
METHODS = {
    "first-order": "pt_core.first_order.coupled_modes.FirstOrder",
    "second-order": "pt_core.second_order.shift.SecondOrder",
    "higher-order": "pt_core.first_order.coupled_modes.HigherOrder",
    "morph": "pt_core.morph.method.Morph",
    "full-wave": "pt_core.reference.full_wave.FullWave",
    "resonant-state": "pt_core.first_order.coupled_modes.ResonantStates",
    "normal-mode": "pt_core.first_order.coupled_modes.NormalModes",
}


def method_named(name: str) -> type[Method]:
    """The class of a method that a case names, such as "first-order" or "morph"."""
    if name not in METHODS:
        raise InputError(f'There is no method "{name}". {suggestion(name, METHODS)}')
    module, _, attribute = METHODS[name].rpartition(".")
    return getattr(import_module(module), attribute)
