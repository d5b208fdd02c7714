"""A body whose surface a file gives as facets."""

from typing import Any, ClassVar

import numpy as np

from geometry.arrays import RealArray
from geometry.cad.gmsh_model import Entities, Frame
from geometry.cad.solids import solid
from geometry.errors import InputError
from geometry.imported.base import METRES, Imported
from geometry.imported.polyhedron import CREASE, Polyhedron
from geometry.shapes.curved_surface import Shell

MAX_FACES = 10_000
_SIZE_MARGIN = 1.2
"""A cell's size over that of a face. Chosen a little above 1, so that Gmsh leaves the face whole."""


class Faceted(Imported):
    """`unit` must be given. `scale` multiplies the file's coordinates, so its regions stay together.

    Unless it is `exact`, the surface is taken for a copy of a smooth one, and the likely difference enters
    the error estimate of each mode.
    """

    # Each format declares these keys itself, since the order of released fields must stay.
    exact: bool
    scale: float | None
    crease: ClassVar[float] = CREASE
    kind: ClassVar[str]
    """How a message names such a file."""
    smoother: ClassVar[str]
    """How to come nearer to a smooth surface."""

    def _check(self) -> None:
        if self.unit is None:
            raise InputError(
                f'unit is missing. {self.kind} has none of its own: add one, such as unit = "nm".'
            )
        if not isinstance(self.exact, bool):
            raise InputError(f"exact must be true or false, not {self.exact!r}.")
        if self.scale is not None:
            self._lengths("scale")

    @property
    def _follows_file(self) -> bool:
        return self.scale is not None

    def _take(self, surface: Polyhedron, owner: str, remedy: str) -> tuple[Shell, float]:
        """Keep the surface, and give what `_read` returns."""
        if (count := surface.faces.max() + 1) > MAX_FACES:
            raise InputError(
                f"{owner} has {count} facets, counting each plane once, and the limit is {MAX_FACES}. "
                + remedy
            )
        self._set("_surface", surface)
        return surface.shell, (self.scale or 1.0) * self._factor(METRES[str(self.unit)])

    @property
    def surface(self) -> Polyhedron:
        """In the file's coordinates."""
        return self.__dict__["_surface"]

    def cell_sizes(self, turn: float, misfit: float, degree: int) -> tuple[RealArray, RealArray]:
        """Cells start from the size of the faces. Cutting a face would not make it truer."""
        triangles, sizes = self.surface.face_sizes()
        middles = self.shell.corners[triangles].mean(axis=1)
        return middles + self.center, _SIZE_MARGIN * sizes * self.placement[0]

    def misfit(self, points: RealArray) -> RealArray:
        feet = self.shell.feet(points - self.center)
        doubt = 0 if self.exact else self.placement[0] * self.surface.doubt[feet.triangles]
        return np.abs(feet.level) + doubt

    @property
    def remedy(self) -> str:
        if self.exact:
            return super().remedy
        return (
            f"Its facets seem to stand for a smooth surface. {self.smoother} "
            "If the facets are what you mean, set exact = true."
        )


@solid.register
def _faceted(shape: Faceted, occ: Any, frame: Frame) -> Entities:
    return shape.surface.solid(occ, frame.point(shape.shell.corners + shape.center))
