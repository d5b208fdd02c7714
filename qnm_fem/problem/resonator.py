"""A resonator: named bodies with their materials, in a uniform or layered background."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from geometry.errors import InputError
from geometry.scene.lattice import Lattice
from geometry.scene.scene import Scene
from geometry.shapes.placed import sources
from geometry.shapes.shape import Shape
from qnm_fem import units
from qnm_fem.display import Displayed
from qnm_fem.materials.model import AIR, Material
from qnm_fem.problem.body import Body
from qnm_fem.problem.description import Description
from qnm_fem.problem.layers import Background, Layer
from qnm_fem.problem.periodicity import check_lattice
from qnm_fem.problem.surprises import lost_contacts, surprises

__all__ = ["Background", "Body", "Layer", "Resonator"]


@dataclass(frozen=True, init=False)
class Resonator(Displayed):
    """`Resonator(shape, material)` has one body, named "body". `Resonator({name: Body})` has any number.

    Where bodies overlap, the later wins. A background may be given as its one material.
    `formulas` set sizes from `parameters`, as in parameters={"h": 50}, formulas={"disk.radius": "3 * h + 5"}.
    With a `lattice`, the bodies are those of one cell, and may cross its walls.
    """

    bodies: dict[str, Body]
    """Each with one shape and one material: copies and layers are written out."""
    background: Background
    length_unit: str
    lattice: Lattice | None
    description: Description = field(init=False, repr=False, compare=False)
    """The bodies and the background as they were given. Parameters are named after this."""
    _changes: tuple[str, ...] = field(default=(), init=False, repr=False, compare=False)

    def __init__(
        self,
        bodies: Shape | Mapping[str, Body],
        material: Material | None = None,
        *,
        background: Background | Material = AIR,
        length_unit: str = "nm",
        parameters: Mapping[str, float | str] | None = None,
        formulas: Mapping[str, str] | None = None,
        lattice: Lattice | None = None,
    ) -> None:
        if isinstance(bodies, Shape) and material is not None:
            bodies = {"body": Body(bodies, material)}
        elif isinstance(bodies, Shape) or material is not None or not isinstance(bodies, Mapping):
            raise InputError("Give Resonator(shape, material), or Resonator({name: Body(shape, material)}).")
        if not bodies or not all(isinstance(body, Body) for body in bodies.values()):
            raise InputError("bodies must hold at least one body, with a shape and a material.")
        if isinstance(background, Material):
            background = Background(background)
        if not isinstance(parameters, Mapping | None) or not isinstance(formulas, Mapping | None):
            raise InputError(
                'parameters and formulas must be dicts, such as {"h": 50} and {"rod.height": "h"}.'
            )
        if not isinstance(lattice, Lattice | None):
            raise InputError("lattice must be a Lattice, such as Lattice(600) or Lattice((600, 500)).")
        given = Description(dict(bodies), background, dict(parameters or {}), dict(formulas or {}), lattice)
        named = {
            name: x if isinstance(x, str) else given.values[name] for name, x in given.parameters.items()
        }
        given = replace(given, parameters=named).with_numbers({})
        object.__setattr__(self, "description", given)
        object.__setattr__(self, "bodies", given.written_out())
        object.__setattr__(self, "background", replace(given.background, layers=given.background.slabs))
        object.__setattr__(self, "length_unit", units.length_unit(length_unit))
        object.__setattr__(self, "lattice", given.lattice)
        if lattice:
            check_lattice(self.scene, list(self.bodies))
        for name, body in given.bodies.items():
            for shape in sources(body.shape):
                if (own := getattr(shape, "length_unit", self.length_unit)) != self.length_unit:
                    raise InputError(
                        f"{name} was read for a resonator in {own}, and this one is in {self.length_unit}. "
                        f'Give its shape length_unit="{self.length_unit}" too.'
                    )

    def described_by(self, given: Description) -> "Resonator":
        """Another resonator in the same unit."""
        return Resonator(
            given.bodies,
            background=given.background,
            length_unit=self.length_unit,
            parameters=given.parameters,
            formulas=given.formulas,
            lattice=given.lattice,
        )

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """Warnings about what is likely not meant. Every result repeats them."""
        return *surprises(self.description, self.bodies), *self._changes

    def changed_from(self, other: "Resonator") -> "Resonator":
        """This resonator, with a note for each body that has left a surface that it touched in `other`."""
        result = copy.copy(self)
        vars(result).pop("notes", None)
        object.__setattr__(
            result, "_changes", tuple(lost_contacts(list(self.bodies), other.scene, self.scene))
        )
        return result

    @cached_property
    def scene(self) -> Scene:
        shapes = tuple(body.shape for body in self.bodies.values())
        endless = tuple((i, end) for i, body in enumerate(self.bodies.values()) for end in body.endless)
        return Scene(shapes, self.background.interfaces, endless=endless, lattice=self.lattice)

    @cached_property
    def materials(self) -> tuple[Material, ...]:
        """The material of each region of `scene`."""
        return *(body.material for body in self.bodies.values()), *self.background.materials

    @property
    def is_biased(self) -> bool:
        """Whether any of its materials is gyrotropic."""
        return any(material.is_gyrotropic for material in self.materials)

    @property
    def wavenumber_per_ev(self) -> float:
        """ω/c in the inverse length unit, at ħω = 1 eV."""
        return units.wavenumber(1.0, self.length_unit)

    def parameter(self, name: str) -> float:
        """The value of a parameter such as "rod.radius". See `with_parameters`."""
        return self.description.parameter(name)

    def with_parameters(self, values: Mapping[str, float]) -> "Resonator":
        """A copy with other values.

        Names are those of `parameters`, or like "rod.radius", "rod.center.z", "rod.rotate.degrees",
        "background.layers.0.thickness", "materials.silicon.eps" and "materials.gold.poles.0.damping" (in eV).
        Formulas follow the new values. One whose own size is named here no longer applies.
        """
        return self.described_by(self.description.with_parameters(values)).changed_from(self)
