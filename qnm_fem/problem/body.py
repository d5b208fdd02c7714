"""A body as it is described, and the plain bodies for which its layers and its copies stand."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from geometry.arrays import RealArray
from geometry.errors import InputError
from geometry.scene.endless import endless_ends
from geometry.shapes.outline import NEGLIGIBLE
from geometry.shapes.patterns import Pattern
from geometry.shapes.placed import NothingLeft, Placed, simplest
from geometry.shapes.placement import Clip
from geometry.shapes.primitives import Box, Cone, Cylinder, Prism, Ring
from geometry.shapes.shape import Shape
from qnm_fem.materials.model import Material
from qnm_fem.problem.layers import Layer, Stack, Swap, checked_layers, with_materials, written_out

STACKED = (Cylinder, Cone, Ring, Box, Prism)
"""The shapes that can take their height from their layers."""


@dataclass(frozen=True)
class Body:
    """`layers` fill the shape from its top down, before it is turned or cut, and `material` fills the rest.

    With no material, the shape is made as high as its layers. `repeat` then copies the finished body.
    """

    shape: Shape
    material: Material = None  # type: ignore[assignment]  # a resonator's bodies all have one
    layers: Sequence[Layer | Stack] = field(default=(), kw_only=True)
    repeat: Pattern | None = field(default=None, kw_only=True)
    turn_material: bool | None = field(default=None, kw_only=True)
    """Whether a crystal's axes turn with the body. If this is not said they stay, with a warning."""
    endless: Any = field(default=(), kw_only=True)
    """The flat ends from which it runs on for ever: "x" for both along that axis, or such as "-z"."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "layers", checked_layers(self.layers))
        has_material = isinstance(self.material, Material) or (self.material is None and self.layers)
        if not (isinstance(self.shape, Shape) and has_material):
            raise InputError("A body needs a shape and a material, such as Sphere(200), Material(eps=12.96).")
        if not isinstance(self.repeat, Pattern | None):
            raise InputError("repeat must be a pattern, such as Row(count=3, step=(500, 0, 0)).")
        if not isinstance(self.turn_material, bool | None):
            raise InputError(f"turn_material must be true or false, not {self.turn_material!r}.")
        if self.layers:
            self._fit_layers()
        object.__setattr__(self, "endless", endless_ends(self.shape, self.endless))
        if self.layers and any(end[1] == "z" for end in self.endless):
            raise InputError(
                "endless runs along z, which its layers cannot. Give the endless part a body of its own."
            )

    def _fit_layers(self) -> None:
        base, total = self.base, sum(layer.thickness for layer in written_out(self.layers))
        if self.material is None:
            if not isinstance(base, STACKED):
                raise InputError("material is missing. It fills what the layers leave of this shape.")
            base = _with_height(base, total)
            shape = replace(self.shape, base=base) if isinstance(self.shape, Placed) else base
            object.__setattr__(self, "shape", shape)
        elif total > (height := 2 * base.half_size[2]) * (1 + NEGLIGIBLE):
            raise InputError(
                f"layers are {total:g} thick in all, but the shape is only {height:g} high. "
                "Make it higher, or leave out its height and its material, so that the layers set the height."
            )

    @property
    def base(self) -> Shape:
        """The shape before it is turned or cut."""
        return self.shape.base if isinstance(self.shape, Placed) else self.shape

    @property
    def count(self) -> int:
        """About how many plain bodies it stands for."""
        slices = len(written_out(self.layers)) + (self.material is not None)
        return slices * (len(self.repeat.sites) if self.repeat else 1)

    def with_materials(self, swap: Swap) -> "Body":
        material = self.material and swap(self.material)
        return replace(self, material=material, layers=with_materials(self.layers, swap))

    def written_out(self, name: str) -> Iterator[tuple[str, "Body"]]:
        """Plain bodies, with names such as "hole[2,0]" for a site and "pillar[7]" for a layer."""
        slices, matrix, pivot = list(self._slices()), np.eye(3), self.shape.center
        if isinstance(self.shape, Placed):
            matrix, pivot = _whole_turn(self.shape), tuple(self.shape.anchor)
        for site in self.repeat.sites if self.repeat else [()]:
            label = f"{name}[{','.join(map(str, site))}]" if site else name
            turn = self.repeat and self.repeat.rotation(site)
            for suffix, shape, material in slices:
                if self.turn_material:
                    material = material.turned(turn.matrix @ matrix if turn else matrix)
                own = self.repeat.copy(shape, site, pivot) if self.repeat else shape
                plain: dict[str, Any] = {"layers": (), "repeat": None, "turn_material": None}
                yield label + suffix, replace(self, shape=own, material=material, **plain)

    def _slices(self) -> Iterator[tuple[str, Shape, Material]]:
        if not self.layers:
            yield "", simplest(self.shape), self.material
            return
        base, layers = self.base, written_out(self.layers)
        floor, top = base.bounds[:, 2].tolist()
        rest = top - floor - sum(layer.thickness for layer in layers)
        if rest > NEGLIGIBLE * (top - floor):
            layers.append(Layer(self.material, rest))
        for index, layer in enumerate(layers):
            with suppress(NothingLeft):
                shape = _slice(base, top, layer.thickness)
                if isinstance(whole := self.shape, Placed):
                    shape = Placed(
                        whole.carrying(shape), clip=whole.clip, minus=whole.minus, intersect=whole.intersect
                    )
                yield f"[{index}]", simplest(shape), layer.material
            top -= layer.thickness


def _whole_turn(shape: Shape) -> RealArray:
    return shape.matrix @ _whole_turn(shape.base) if isinstance(shape, Placed) else np.eye(3)


def _with_height(shape: Any, height: float) -> Shape:
    if isinstance(shape, Box):
        return replace(shape, size=(*shape.size[:2], height))
    return replace(shape, height=height)


def _slice(shape: Shape, top: float, thickness: float) -> Shape:
    """The part of a shape under the height `top`. Straight walls give a plain shape of the same kind."""
    if not isinstance(shape, STACKED) or getattr(shape, "rounding", 0.0) > 0:
        return Placed(shape, clip=Clip(z_min=top - thickness, z_max=top))
    sliced = replace(_with_height(shape, thickness), center=(*shape.center[:2], top - thickness / 2))
    if not isinstance(shape, Cone) or not isinstance(sliced, Cone):
        return sliced
    radii = np.interp([top - thickness, top], shape.bounds[:, 2], [shape.bottom_radius, shape.top_radius])
    low, high = np.where(radii > NEGLIGIBLE * shape.half_size[0], radii, 0).tolist()
    return replace(sliced, bottom_radius=low, top_radius=high)
