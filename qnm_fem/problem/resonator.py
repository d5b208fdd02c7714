"""A resonator: named bodies with their materials, in a uniform or layered background."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

from geometry.errors import InputError, positive
from geometry.scene.scene import Scene
from geometry.shapes.primitives import Shape
from qnm_fem import units
from qnm_fem.materials.model import AIR, Material
from qnm_fem.problem import parameters


@dataclass(frozen=True)
class Body:
    shape: Shape
    material: Material

    def __post_init__(self) -> None:
        if not (isinstance(self.shape, Shape) and isinstance(self.material, Material)):
            raise InputError("A body needs a shape and a material, such as Sphere(200), Material(eps=12.96).")


@dataclass(frozen=True)
class Layer:
    material: Material
    thickness: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "thickness", positive("thickness", self.thickness))


@dataclass(frozen=True)
class Background:
    """`material` fills z > 0. Below come the layers, then the substrate, or `material` again."""

    material: Material = AIR
    layers: Sequence[Layer] = ()
    substrate: Material | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "layers", tuple(self.layers))

    @property
    def is_uniform(self) -> bool:
        return not self.layers and self.substrate is None

    @property
    def interfaces(self) -> tuple[float, ...]:
        """The heights of the planes between slabs, from the top down."""
        return () if self.is_uniform else tuple(accumulate((-x.thickness for x in self.layers), initial=0.0))

    @property
    def materials(self) -> tuple[Material, ...]:
        """The material of each slab, from the top down."""
        if self.is_uniform:
            return (self.material,)
        return self.material, *(layer.material for layer in self.layers), self.substrate or self.material


@dataclass(frozen=True, init=False)
class Resonator:
    """`Resonator(shape, material)` has one body, named "body". `Resonator({name: Body})` has any number.

    Where bodies overlap, the later wins. A background may be given as its one material.
    """

    bodies: dict[str, Body]
    background: Background
    length_unit: str

    def __init__(
        self,
        bodies: Shape | Mapping[str, Body],
        material: Material | None = None,
        *,
        background: Background | Material = AIR,
        length_unit: str = "nm",
    ) -> None:
        if isinstance(bodies, Shape) and material is not None:
            bodies = {"body": Body(bodies, material)}
        elif isinstance(bodies, Shape) or material is not None or not isinstance(bodies, Mapping):
            raise InputError("Give Resonator(shape, material), or Resonator({name: Body(shape, material)}).")
        if not bodies or not all(isinstance(body, Body) for body in bodies.values()):
            raise InputError("bodies must hold at least one body, with a shape and a material.")
        if isinstance(background, Material):
            background = Background(background)
        object.__setattr__(self, "bodies", dict(bodies))
        object.__setattr__(self, "background", background)
        object.__setattr__(self, "length_unit", units.length_unit(length_unit))
        for name, body in self.bodies.items():
            if (own := getattr(body.shape, "length_unit", self.length_unit)) != self.length_unit:
                raise InputError(
                    f"{name} was read for a resonator in {own}, and this one is in {self.length_unit}. "
                    f'Give its shape length_unit="{self.length_unit}" too.'
                )

    @cached_property
    def scene(self) -> Scene:
        return Scene(tuple(body.shape for body in self.bodies.values()), self.background.interfaces)

    @cached_property
    def materials(self) -> tuple[Material, ...]:
        """The material of each region of `scene`."""
        return *(body.material for body in self.bodies.values()), *self.background.materials

    @property
    def wavenumber_per_ev(self) -> float:
        """ω/c in the inverse length unit, at ħω = 1 eV."""
        return units.wavenumber(1.0, self.length_unit)

    def parameter(self, name: str) -> float:
        """The value of a parameter such as "rod.radius". See `with_parameters`."""
        return parameters.read(self._tree(), name)

    def with_parameters(self, values: Mapping[str, float]) -> "Resonator":
        """A copy with other values.

        Names are like "rod.radius", "rod.center.z", "cube.size.x", "background.layers.0.thickness",
        "materials.silicon.eps" and "materials.gold.poles.0.damping" (in eV).
        """
        old = self._tree()
        new = parameters.write(old, values)
        swap = {old["materials"][name]: material for name, material in new["materials"].items()}

        def swapped(material: Material) -> Material:
            return swap.get(material, material)

        stack = new["background"]
        layers = [Layer(swapped(layer.material), layer.thickness) for layer in stack.layers]
        background = Background(swapped(stack.material), layers, stack.substrate and swapped(stack.substrate))
        bodies = {name: Body(new["bodies"][name], swapped(b.material)) for name, b in self.bodies.items()}
        return Resonator(bodies, background=background, length_unit=self.length_unit)

    def _tree(self) -> parameters.Tree:
        unnamed = {name: body.material for name, body in self.bodies.items() if not body.material.name}
        return {
            "bodies": {name: body.shape for name, body in self.bodies.items()},
            "background": self.background,
            "materials": unnamed | {material.name: material for material in self.materials if material.name},
        }
