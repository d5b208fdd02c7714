"""A region of a user's Gmsh mesh as a body."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from geometry.errors import InputError, suggestion
from geometry.imported.faceted import Faceted
from geometry.imported.mesh_file import MeshFile, read_mesh
from geometry.shapes.curved_surface import Shell
from geometry.shapes.shape import Shape


@dataclass(frozen=True)
class MeshRegion(Faceted):
    """The region's surface is kept, straight or curved. The cells inside and around it are made anew.

    `region` is the name or the number of a Physical Volume. It must be given if the file has several.
    """

    region: str | int | None = None
    center: Any = field(default="file", kw_only=True)
    exact: bool = field(default=False, kw_only=True)
    scale: float | None = field(default=None, kw_only=True)
    max_bytes: ClassVar[int] = 200_000_000
    precision: ClassVar[float] = 1e-8
    kind: ClassVar[str] = "A Gmsh mesh"
    smoother: ClassVar[str] = (
        "Give it curved cells of a higher order (Mesh.ElementOrder = 4), or a STEP file."
    )

    def _check(self) -> None:
        super()._check()
        if isinstance(self.region, bool) or not isinstance(self.region, str | int | None):
            raise InputError(
                f"region must be the name or the number of a Physical Volume, not {self.region!r}."
            )

    def _read(self, content: bytes) -> tuple[Shell, float]:
        mesh = read_mesh(content)
        name = self._region_in(mesh)
        self._set("region", name)
        self._set("_cells", {x: np.unique(mesh.volumes[cells]).tolist() for x, cells in mesh.regions.items()})
        remedy = "A few hundred curved ones (Mesh.ElementOrder = 3) are more accurate, and so is a STEP file."
        return self._take(mesh.surface(name), f'"{name}"', remedy)

    def _region_in(self, mesh: MeshFile) -> str:
        names, asked = list(mesh.regions), str(self.region).strip()
        if self.region in names:
            return str(self.region)
        if asked in mesh.groups:
            return mesh.groups[asked]
        if len(alike := [x for x in names if self.region is None or x.lower() == asked.lower()]) != 1:
            cause = "region is missing" if self.region is None else f'it has no region "{self.region}"'
            raise InputError(
                f"{cause}. {suggestion(self.region if isinstance(self.region, str) else '', names)}"
            )
        return alike[0]

    @property
    def why_not_cut(self) -> str:
        if self.surface.is_flat.all():
            return ""
        return (
            "A mesh with curved facets cannot be turned or cut, since its facets would lose their bend. "
            "Turn or cut it in Gmsh, or use a STEP file."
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
