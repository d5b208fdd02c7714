"""The resonators that lose nothing at all."""

from qnm_fem.problem.resonator import Resonator


def has_infinite_q(resonator: Resonator) -> bool:
    """Whether it is closed by a perfect conductor and absorbs nowhere, so that any Im ω is rounding."""
    is_closed = all(material.perfect_conductor for material in resonator.background.materials)
    return is_closed and all(material.is_lossless for material in resonator.materials)
