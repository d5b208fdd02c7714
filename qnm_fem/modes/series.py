"""An endless series of modes, of which a result lists the first members."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Series:
    kind: str
    """One of "surface plasmons", "plasmons of a flat layer", "bulk modes" and "modes of a sharp edge"."""
    cause: str
    """Where the members gather, such as "the permittivities of gold and water are opposite"."""
    limit_ev: complex
    """The ħω that the members tend to."""
    unsearched_ev: tuple[float, float]
    """The range of Re ħω around the limit that holds all further members."""
    unsearched_im_ev: tuple[float, float]
    """The same for Im ħω. Outside this rectangle the search is complete."""
