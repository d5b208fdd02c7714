"""The resonators that lose nothing at all."""

from qnm_fem.problem.diffraction import open_media
from qnm_fem.problem.resonator import Resonator


def has_infinite_q(resonator: Resonator) -> bool:
    """Whether it lies in a perfect conductor or a crystal, and absorbs nowhere, so Im ω is rounding."""
    is_closed = all(material.perfect_conductor for material in resonator.background.materials)
    is_closed = is_closed or not open_media(resonator)
    return is_closed and all(material.is_lossless for material in resonator.materials)
