"""The named materials that a case can use without defining them."""

import math

from qnm_fem.materials.model import AIR, PEC, Material, Pole

_PAPER = "Yan, Lalanne and Qiu, Phys. Rev. Lett. 125, 013901 (2020)"

SILVER = Material(1.0, [Pole(9.0, 0.021)], name="silver", source=f"Drude model of {_PAPER}, Fig. 3")

# The model is 6 [1 − Drude − Lorentz], so √6 goes into the two plasma frequencies. The caption of
# Fig. 4 puts it into the dampings and the resonance too, which does not give that figure's Q.
GOLD = Material(
    6.0,
    [Pole(3.54 * math.sqrt(6), 0.04), Pole(1.50 * math.sqrt(6), 0.88, 3.01)],
    name="gold",
    source=f"Drude-Lorentz model of {_PAPER}, Fig. 4, without the stray √6 in its dampings and resonance",
)

SILICON = Material(12.96, name="silicon", source=f"Constant index 3.6 of {_PAPER}, Fig. 2")

BUILTIN: dict[str, Material] = {material.name: material for material in (AIR, SILVER, GOLD, SILICON, PEC)}
