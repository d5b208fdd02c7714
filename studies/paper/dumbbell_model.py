"""The silicon dumbbell on a coated gold mirror of Fig. 4, and its two designs."""

from geometry import Dumbbell
from pt_core import Design, ExceptionalPoint, HighestQ
from qnm_fem import Background, Body, Layer, Material, Mode, ModeSet, Request, Resonator
from qnm_fem.materials.builtin import GOLD, SILICON

D1, D2 = "bell.end_diameter", "bell.waist_diameter"
BOUNDS = 550.0, 700.0
BELL = Resonator(
    {"bell": Body(Dumbbell(600, 600, 500, center=(0, 0, 250)), SILICON)},
    background=Background(layers=[Layer(Material(2.25, name="silica"), 50)], substrate=GOLD),
)
REQUEST = Request(window=("0.95 eV", "1.08 eV"), m=0, min_q=10)


def te_pair(modes: ModeSet) -> tuple[Mode, ...]:
    """The two lowest TE modes, which meet at the exceptional point."""
    return tuple(mode for mode in modes if mode.symmetry.polarization == "TE")[:2]


def exceptional_point() -> Design:
    return Design(BELL, REQUEST, {D1: BOUNDS, D2: BOUNDS}, ExceptionalPoint(), method="first-order")


def super_cavity(method: str) -> Design:
    return Design(BELL, REQUEST, {D1: BOUNDS}, HighestQ(), ties={D2: D1}, method=method)
