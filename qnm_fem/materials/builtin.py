"""The named materials that a case can use without defining them."""

import math

from qnm_fem.materials.model import AIR, PEC, Material, Pole

_PAPER = "Yan, Lalanne and Qiu, Phys. Rev. Lett. 125, 013901 (2020)"

# Each range is where ε is within 10% of measured data: for the metals those of Johnson and Christy, Phys.
# Rev. B 6, 4370 (1972), and for silicon those of Li, J. Phys. Chem. Ref. Data 9, 561 (1980), and of Green,
# Sol. Energy Mater. Sol. Cells 92, 1305 (2008).
SILVER = Material(
    1.0, [Pole(9.0, 0.021)], name="silver", source=f"Drude model of {_PAPER}, Fig. 3", valid_ev=(0.64, 1.9)
)
"""A Drude model of silver, with no interband loss. Its `valid_ev` and `source` say where it holds."""

# The model is 6 [1 − Drude − Lorentz], so √6 goes into the two plasma frequencies. The caption of
# Fig. 4 puts it into the dampings and the resonance too, which does not give that figure's Q.
GOLD = Material(
    6.0,
    [Pole(3.54 * math.sqrt(6), 0.04), Pole(1.50 * math.sqrt(6), 0.88, 3.01)],
    name="gold",
    source=f"Drude-Lorentz model of {_PAPER}, Fig. 4, without the stray √6 in its dampings and resonance",
    valid_ev=(0.66, 2.25),
)
"""A Drude-Lorentz model of gold. Its `valid_ev` and `source` say where it holds."""

SILICON = Material(
    12.96, name="silicon", source=f"Constant index 3.6 of {_PAPER}, Fig. 2", valid_ev=(0.45, 1.8)
)
"""Silicon in the near infrared: n = 3.6, with no dispersion and no loss."""

BUILTIN: dict[str, Material] = {material.name: material for material in (AIR, SILVER, GOLD, SILICON, PEC)}

_MEASURED = {SILVER: "Ag/Johnson", GOLD: "Au/Johnson", SILICON: "Si/Green-2008"}


def remedy_beyond_range(material: Material) -> str:
    """What to do about frequencies outside a material's `valid_ev`."""
    if material not in _MEASURED:
        return "Fit a wider range."
    return (
        "Beyond that this built-in model is off by more than 10%. For the real material, use "
        f'file = "refractiveindex.info:{_MEASURED[material]}".'
    )
