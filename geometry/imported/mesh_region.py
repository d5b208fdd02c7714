"""A named region of a user's Gmsh mesh as a body."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from geometry.arrays import RealArray
from geometry.cad.gmsh_model import Entities, Frame
from geometry.cad.solids import solid
from geometry.errors import InputError, suggestion
from geometry.imported.base import METRES, Imported
from geometry.imported.mesh_file import read_mesh
from geometry.imported.polyhedron import CREASE, Polyhedron
from geometry.shapes.curved_surface import Shell
from geometry.shapes.primitives import Shape

MAX_FACES = 10_000
_SIZE_MARGIN = 1.2
"""A cell's size over that of a face. Chosen a little above 1, so that Gmsh leaves the face whole."""


@dataclass(frozen=True)
class MeshRegion(Imported):
    """The region's surface is kept, straight or curved. The cells inside and around it are made anew.

    `unit` must be given, and `region` if the file has several. Unless it is `exact`, the surface is taken for
    a copy of a smooth one, and the likely difference enters the error estimate of each mode.
    """

    region: str | None = None
    center: Any = field(default="file", kw_only=True)
    exact: bool = field(default=False, kw_only=True)
    max_bytes: ClassVar[int] = 200_000_000
    precision: ClassVar[float] = 1e-8
    crease: ClassVar[float] = CREASE

    def _check(self) -> None:
        if self.unit is None:
            raise InputError(
                'unit is missing. A Gmsh mesh has none of its own: add one, such as unit = "nm".'
            )
        if not isinstance(self.exact, bool):
            raise InputError(f"exact must be true or false, not {self.exact!r}.")
        if not isinstance(self.region, str | None):
            raise InputError(f"region must be the name of a Physical Volume, not {self.region!r}.")

    def _read(self, content: bytes) -> tuple[Shell, float]:
        mesh = read_mesh(content)
        names = list(mesh.regions)
        alike = [x for x in names if self.region is None or x.lower() == self.region.strip().lower()]
        if self.region not in names and len(alike) != 1:
            cause = "region is missing" if self.region is None else f'it has no region "{self.region}"'
            raise InputError(f"{cause}. {suggestion(self.region or '', names)}")
        name = self.region if self.region in names else alike[0]
        surface = mesh.surface(name)
        if (count := surface.faces.max() + 1) > MAX_FACES:
            raise InputError(
                f'"{name}" has {count} facets, counting each plane once, and the limit is {MAX_FACES}. '
                "A few hundred curved ones (Mesh.ElementOrder = 3) are more accurate, and so is a STEP file."
            )
        self._set("region", name)
        self._set("_surface", surface)
        self._set("_cells", {x: np.unique(mesh.volumes[cells]).tolist() for x, cells in mesh.regions.items()})
        return surface.shell, self._factor(METRES[str(self.unit)])

    @property
    def surface(self) -> Polyhedron:
        """In the file's coordinates."""
        return self.__dict__["_surface"]

    def cell_sizes(self, turn: float, misfit: float, degree: int) -> tuple[RealArray, RealArray]:
        """Cells start from the size of the faces. Cutting a face would not make it truer."""
        triangles, sizes = self.surface.face_sizes()
        return self.shell.corners[triangles].mean(
            axis=1
        ) + self.center, _SIZE_MARGIN * sizes * self.placement[0]

    def misfit(self, points: RealArray) -> RealArray:
        feet = self.shell.feet(points - self.center)
        doubt = 0 if self.exact else self.placement[0] * self.surface.doubt[feet.triangles]
        return np.abs(feet.level) + doubt

    @property
    def why_not_cut(self) -> str:
        if self.surface.is_flat.all():
            return ""
        return (
            "A mesh with curved facets cannot be turned or cut, since its facets would lose their bend. "
            "Turn or cut it in Gmsh, or use a STEP file."
        )

    @property
    def remedy(self) -> str:
        if self.exact:
            return super().remedy
        return (
            "Its facets seem to stand for a smooth surface. Give it curved cells of a higher order "
            "(Mesh.ElementOrder = 4), or a STEP file. If the facets are what you mean, set exact = true."
        )


def unused_regions(shapes: Iterable[Shape]) -> list[str]:
    """A note for each mesh with regions that are no body."""
    meshes = [shape for shape in shapes if isinstance(shape, MeshRegion)]
    notes = []
    for digest, shape in {shape.digest: shape for shape in meshes}.items():
        volumes = shape.__dict__["_cells"]
        used = {volume for x in meshes if x.digest == digest for volume in volumes[x.region]}
        if left := [f'"{name}"' for name, own in volumes.items() if not used.issuperset(own)]:
            notes.append(f"No body uses {', '.join(left)} of {shape.file}. The background takes their place.")
    return notes


@solid.register
def _region(shape: MeshRegion, occ: Any, frame: Frame) -> Entities:
    return shape.surface.solid(occ, frame.point(shape.shell.corners + shape.center))
