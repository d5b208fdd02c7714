"""A resonator as the user gave it: before bodies are repeated, and with the formulas that tie its sizes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from geometry.errors import InputError, finite
from geometry.scene.lattice import Lattice
from qnm_fem.materials.model import Material
from qnm_fem.problem.arithmetic import evaluate, values_of
from qnm_fem.problem.body import Body
from qnm_fem.problem.layers import Background, Swap
from qnm_fem.problem.parameters import Found, Path, Tree, find, lengths, replaced

MAX_BODIES = 1000


@dataclass(frozen=True)
class Description:
    bodies: dict[str, Body]
    background: Background
    parameters: dict[str, float | str] = field(default_factory=dict)
    """Each is a number, or a formula of the others."""
    formulas: dict[str, str] = field(default_factory=dict)
    """By the name of the size that each sets, such as "disk.radius"."""
    lattice: Lattice | None = None

    @cached_property
    def values(self) -> dict[str, float]:
        """Of the parameters."""
        return values_of(self.parameters)

    @cached_property
    def materials(self) -> list[Material]:
        """Each time that one is named, in the order in which `with_materials` meets them."""
        found: list[Material] = []

        def noted(material: Material) -> Material:
            found.append(material)
            return material

        self.with_materials(noted)
        return found

    def with_materials(self, swap: Swap) -> "Description":
        bodies = {name: body.with_materials(swap) for name, body in self.bodies.items()}
        return replace(self, bodies=bodies, background=self.background.with_materials(swap))

    @cached_property
    def _tree(self) -> Tree:
        tree = {"bodies": self.bodies, "background": self.background, "parameters": self.values}
        return tree | ({"lattice": self.lattice} if self.lattice else {})

    @cached_property
    def _whole_tree(self) -> Tree:
        unnamed = {name: x.material for name, x in self.bodies.items() if x.material and not x.material.name}
        return self._tree | {"materials": unnamed | {x.name: x for x in self.materials if x.name}}

    @cached_property
    def ties(self) -> dict[str, Found]:
        """The number that each formula sets."""
        ties = {name: find(self._tree, name, or_count=True) for name in self.formulas}
        for name, found in ties.items():
            if found.path[0] == "parameters" or not isinstance(self.formulas[name], str):
                raise InputError(
                    f'formulas has "{name}". Map a size to a text, as in {{"rod.height": "2 * r"}}.'
                )
        return ties

    def parameter(self, name: str) -> float:
        return find(self._whole_tree, name).value

    def with_parameters(self, values: Mapping[str, float]) -> "Description":
        changes = {find(self._whole_tree, name).path: finite(name, value) for name, value in values.items()}
        try:
            old = self._whole_tree["materials"]
            new = replaced(old, {path[1:]: x for path, x in changes.items() if path[0] == "materials"})
            swap = {old[name]: material for name, material in new.items() if material is not old[name]}
            result = self.with_numbers({path: x for path, x in changes.items() if path[0] != "materials"})
        except InputError as error:
            setting = ", ".join(f"{name} = {value:g}" for name, value in values.items())
            raise InputError(f"With {setting}: {error}") from None
        return result.with_materials(lambda material: swap.get(material, material)) if swap else result

    def with_numbers(self, changes: Mapping[Path, float]) -> "Description":
        """The formulas follow, but for those whose own numbers are set here: they are dropped."""
        parameters = self.parameters | {path[1]: x for path, x in changes.items() if path[0] == "parameters"}
        values, formulas, changes = values_of(parameters), {}, dict(changes)
        for name, tie in self.ties.items():
            if tie.path not in changes:
                formulas[name] = self.formulas[name]
                if (value := evaluate(name, formulas[name], values)) != tie.value:
                    changes[tie.path] = value
        tree = replaced(self._tree, changes)
        return Description(tree["bodies"], tree["background"], parameters, formulas, tree.get("lattice"))

    @cached_property
    def tied(self) -> dict[Path, str]:
        """The formula of each number that has one."""
        derived = {("parameters", name): x for name, x in self.parameters.items() if isinstance(x, str)}
        return {tie.path: self.formulas[name] for name, tie in self.ties.items()} | derived

    @cached_property
    def numbers(self) -> dict[Path, float]:
        """All but those of materials."""
        return dict(lengths(self._tree))

    @cached_property
    def free_numbers(self) -> dict[Path, float]:
        """Those that no formula sets."""
        return {path: value for path, value in self.numbers.items() if path not in self.tied}

    def written_out(self) -> dict[str, Body]:
        """The plain bodies."""
        count = 0
        for name, body in self.bodies.items():
            if (count := count + body.count) > MAX_BODIES and body.count > 1:
                raise InputError(
                    f"bodies.{name} brings the bodies to {count:,}, counting each copy and each layer. "
                    f"The limit is {MAX_BODIES:,}. Take fewer."
                )
        bodies: dict[str, Body] = {}
        for name, body in self.bodies.items():
            try:
                plain = dict(body.written_out(name))
            except InputError as error:
                raise InputError(f"bodies.{name}: {error}") from None
            for twice in plain.keys() & bodies.keys():
                raise InputError(f'bodies has "{twice}" twice, once as a copy or a layer. Rename one.')
            bodies |= plain
        return bodies
