"""An endless series of modes, of which a result lists the first members."""

from dataclasses import dataclass

BESIDE_ANOMALY = "modes beside an anomaly"
"""The kind of a range at a Rayleigh anomaly in which a QNM may hide among the endless modes of the PML."""


@dataclass(frozen=True)
class Series:
    kind: str
    """Such as "surface plasmons", "bulk modes", "modes of a sharp edge" or "modes beside an anomaly"."""
    cause: str
    """Where the members gather, such as "the permittivities of gold and water are opposite"."""
    limit_ev: complex
    """The ħω that the members tend to."""
    unsearched_ev: tuple[float, float]
    """The range of Re ħω around the limit that holds all further members."""
    unsearched_im_ev: tuple[float, float]
    """The same for Im ħω. Outside this rectangle the search is complete."""
