"""The names of the boundaries of a mesh. Which condition holds on each is the solver's choice."""

from typing import NamedTuple

OUTER = "outer"
"""Where the PML starts. On a mesh that has its PML, where that ends."""
AXIS = "axis"
"""The side r = 0 of a meridian half plane."""
MIRRORS = ("mirror x", "mirror y", "mirror z")
"""The mirror planes, by the axis that is normal to each."""
PERIODIC = "periodic"
"""The walls of a unit cell that are images of each other."""


class FlatSide(NamedTuple):
    """A boundary on which the mesh coordinate `axis` equals `position`."""

    name: str
    axis: int
    position: float
