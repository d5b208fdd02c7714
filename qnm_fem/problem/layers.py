"""Flat layers, in the background or within a body. They are always listed from the top down."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

from geometry.errors import InputError, positive
from geometry.shapes.patterns import count_of
from qnm_fem.materials.model import AIR, Material

MAX_LAYERS = 1000
Swap = Callable[[Material], Material]


@dataclass(frozen=True)
class Layer:
    """A flat slab of one material, in the background or in a body."""

    material: Material
    thickness: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "thickness", positive("thickness", self.thickness))


@dataclass(frozen=True)
class Stack:
    """Stands in a list of layers for its own `layers`, `repeat` times over, as in a Bragg mirror."""

    layers: Sequence["Layer | Stack"]
    repeat: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "layers", checked_layers(self.layers))
        object.__setattr__(self, "repeat", count_of("repeat", self.repeat))
        if not self.layers:
            raise InputError("layers is empty. List the layers that are to be repeated.")


def _count(layers: Sequence[Layer | Stack]) -> int:
    return sum(x.repeat * _count(x.layers) if isinstance(x, Stack) else 1 for x in layers)


def checked_layers(layers: Sequence[Layer | Stack]) -> tuple[Layer | Stack, ...]:
    layers = (layers,) if isinstance(layers, Layer | Stack) else tuple(layers)
    if not all(isinstance(x, Layer | Stack) for x in layers):
        raise InputError("layers must be a list such as [Layer(Material(n=1.5), thickness=50)].")
    if (count := _count(layers)) > MAX_LAYERS:
        raise InputError(f"layers has {count:,} entries in all, and the limit is {MAX_LAYERS:,}. Take fewer.")
    return layers


def written_out(layers: Sequence[Layer | Stack]) -> list[Layer]:
    groups = (written_out(x.layers) * x.repeat if isinstance(x, Stack) else [x] for x in layers)
    return [layer for group in groups for layer in group]


def with_materials(layers: Sequence[Layer | Stack], swap: Swap) -> list[Layer | Stack]:
    return [
        Stack(with_materials(x.layers, swap), x.repeat)
        if isinstance(x, Stack)
        else Layer(swap(x.material), x.thickness)
        for x in layers
    ]


@dataclass(frozen=True)
class Background:
    """`material` fills z > 0. Below come the layers, then the substrate, or `material` again."""

    material: Material = AIR
    layers: Sequence[Any] = ()
    """Each a `Layer` or a `Stack`. The background of a resonator has them written out."""
    substrate: Material | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "layers", checked_layers(self.layers))

    @cached_property
    def slabs(self) -> list[Layer]:
        """The layers one by one, with every `Stack` written out."""
        return written_out(self.layers)

    @property
    def is_uniform(self) -> bool:
        return not self.layers and self.substrate is None

    @property
    def interfaces(self) -> tuple[float, ...]:
        """The heights of the planes between slabs, from the top down."""
        return () if self.is_uniform else tuple(accumulate((-x.thickness for x in self.slabs), initial=0.0))

    @property
    def materials(self) -> tuple[Material, ...]:
        """The material of each slab, from the top down."""
        if self.is_uniform:
            return (self.material,)
        return self.material, *(layer.material for layer in self.slabs), self.substrate or self.material

    def with_materials(self, swap: Swap) -> "Background":
        material, layers = swap(self.material), with_materials(self.layers, swap)
        return replace(
            self, material=material, layers=layers, substrate=self.substrate and swap(self.substrate)
        )
