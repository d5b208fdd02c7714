"""A resonator as a list of numbers, and what may change between two if one mesh is to serve both."""

from collections.abc import Iterator, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from geometry.deform.copies import check_copies
from geometry.deform.mesh_motion import OTHER_METHODS
from geometry.deform.normal_shift import between, check_endless
from geometry.deform.surface_maps import alike, has_edges
from geometry.displaced.shape import Displaced
from geometry.errors import InputError, QnmError
from geometry.shapes.placed import free_forms
from geometry.shapes.shape import Shape
from qnm_fem.materials.model import Material
from qnm_fem.problem.bloch_parameter import bloch_change
from qnm_fem.problem.resonator import Resonator


def _names(node: Any) -> list[str]:
    return [x.name for x in fields(node) if x.init and x.compare] if is_dataclass(node) else []


def _children(node: Any) -> Sequence[Any]:
    if isinstance(node, Material):
        return node.numbers
    if isinstance(node, tuple | dict):
        return list(node.values()) if isinstance(node, dict) else node
    return [getattr(node, name) for name in _names(node)]


def numbers_of(node: Any) -> list[float]:
    """Every number that describes a resonator as it was given, but those that formulas set."""
    if isinstance(node, Resonator):
        given = node.description
        return [*given.free_numbers.values(), *numbers_of(tuple(given.materials))]
    if isinstance(node, float):
        return [node]
    return [number for child in _children(node) for number in numbers_of(child)]


def rebuilt(node: Any, numbers: Iterator[float]) -> Any:
    if isinstance(node, float):
        return next(numbers)
    if isinstance(node, Resonator):
        given = node.description
        changes = {path: x for path, value in given.free_numbers.items() if (x := next(numbers)) != value}
        return node.described_by(given.with_numbers(changes).with_materials(lambda x: rebuilt(x, numbers)))
    old = _children(node)
    new = [rebuilt(child, numbers) for child in old]
    if all(a is b or (isinstance(a, float) and a == b) for a, b in zip(old, new, strict=True)):
        return node
    if isinstance(node, Material):
        return node.with_numbers(new)
    if isinstance(node, tuple | dict):
        return dict(zip(node, new, strict=True)) if isinstance(node, dict) else tuple(new)
    return replace(node, **dict(zip(_names(node), new, strict=True)))


def differences(old: Resonator, new: Resonator) -> str:
    """What is new in a resonator, for a message."""

    def changes(name: str, a: Any, b: Any) -> Iterator[str]:
        if isinstance(b, float) and a != b:
            yield f"{name} = {b:.6g}"
        elif a != b and (type(a) is not type(b) or len(_children(a)) != len(_children(b))):
            yield f"a new {name}"
        elif a != b:
            keys = _names(b) or ("xyz" if len(b) == 3 and isinstance(b[0], float) else range(len(b)))
            for key, x, y in zip(keys, _children(a), _children(b), strict=False):
                yield from [f"a new {name}"] if isinstance(b, Material) else changes(f"{name}.{key}", x, y)

    pairs = zip(old.bodies, in_terms_of(old, new).scene.shapes, new.scene.shapes, strict=True)
    before = old.description.values
    found = [f"{name} = {x:.6g}" for name, x in new.description.values.items() if before.get(name, x) != x]
    found += [x for pair in pairs for x in changes(*pair)]
    found += changes("background.layers", old.background.layers, new.background.layers)
    if old.lattice and new.lattice:
        found += [
            f"bloch.{i} = {new.parameter(f'bloch.{i}'):.6g}" for i in np.flatnonzero(bloch_change(old, new))
        ]
        found += ["another lattice"] * (old.lattice.vectors != new.lattice.vectors)
    found += ["other materials"] * (old.materials != new.materials)
    return ", ".join(list(dict.fromkeys(found))[:6])


def new_mesh_note(old: Resonator, new: Resonator) -> str:
    return f"One mesh does not reach this far, so morph has anchored on a new one at {differences(old, new)}."


def with_shapes(resonator: Resonator, shapes: Sequence[Shape]) -> Resonator:
    pairs = zip(resonator.bodies.items(), shapes, strict=True)
    return replace(resonator, bodies={name: replace(body, shape=shape) for (name, body), shape in pairs})


def in_terms_of(resonator: Resonator, other: Resonator) -> Resonator:
    """The same resonator, described as the other is where that is more general.

    That is with fewer formulas, or else with every body written out and its shape as the other's kind.
    """
    freed = _freed(resonator, other)
    if skeleton(freed) == skeleton(_freed(other, resonator)):
        return freed
    pairs = zip(resonator.scene.shapes, other.scene.shapes, strict=True)
    return with_shapes(resonator, [a if type(a) is type(b) else between(a, b, 0.0) or a for a, b in pairs])


def _freed(resonator: Resonator, other: Resonator) -> Resonator:
    """Without the formulas that the other lacks."""
    given = resonator.description
    own = {
        path: x
        for path, x in given.numbers.items()
        if path in given.tied and path not in other.description.tied
    }
    return resonator.described_by(given.with_numbers(own)) if own else resonator


def on_a_path(base: Resonator, target: Resonator) -> bool:
    """Whether the two differ only in numbers, and have the same faces and edges."""
    base, target = in_terms_of(base, target), in_terms_of(target, base)
    pairs = zip(base.scene.shapes, target.scene.shapes, strict=True)
    # The splines of a free-form body are no smooth function of its numbers.
    return all(a == b or (alike(a, b) and not free_forms(a) and between(a, b, 0.0)) for a, b in pairs)


def as_shift(base: Resonator, target: Resonator) -> Displaced | None:
    """The target's shape, if that is the lone body of `base`, displaced."""
    shape = target.scene.shapes[0]
    if isinstance(shape, Displaced) and len(target.bodies) == 1 and with_shapes(target, [shape.base]) == base:
        return shape
    return None


def check_bias(base: Resonator, target: Resonator) -> None:
    """The classes and the reduced model of a reciprocal resonator hold no gyrotropic one."""
    if target.is_biased and not base.is_biased:
        raise InputError(
            'morph changes a bias, but adds none. Start from a biased material, or use "full-wave".'
        )


def check_change(base: Resonator, target: Resonator) -> None:
    """Refuse what no moving mesh can follow."""
    if target.length_unit != base.length_unit:
        raise InputError(f"target is in {target.length_unit}. Give it in {base.length_unit}, like the modes.")
    if len(target.bodies) != len(base.bodies) or len(target.materials) != len(base.materials):
        raise InputError('No moving mesh adds or removes a body or a layer. Use "full-wave".')
    old, new = base.materials, target.materials
    parted = any(
        a == b and x != y
        for a, x in zip(old, new, strict=True)
        for b, y in zip(old, new, strict=True)
        if a.is_dispersive
    )
    if parted or any(
        a.form != b.form or len(numbers_of(a)) != len(numbers_of(b)) for a, b in zip(old, new, strict=True)
    ):
        raise InputError(
            'morph changes the numbers of a material, but swaps none for another. Use "full-wave".'
        )
    check_bias(base, target)
    check_endless(base.scene, target.scene, [f'body "{name}"' for name in base.bodies])
    check_copies(base.scene, target.scene, [f'body "{name}"' for name in base.bodies])
    _check_contacts(base, target)
    before, after = in_terms_of(base, target).scene.shapes, in_terms_of(target, base).scene.shapes
    for name, a, b in zip(base.bodies, before, after, strict=True):
        if not alike(a, b) and base.lattice != target.lattice:
            raise InputError(f'body "{name}" changes its kind while the lattice changes. Use "full-wave".')
        if not alike(a, b) and as_shift(base, target) is None and (has_edges(a) or has_edges(b)):
            if free_forms(a):
                raise InputError(
                    f'body "{name}" has a free form, whose edges morph cannot match with those of another. '
                    f"Give the change as a function h(points, normals). {OTHER_METHODS}"
                )
            raise InputError(
                f'body "{name}" gains or loses an edge, and no moving mesh can follow that. {OTHER_METHODS}'
            )


def can_follow(base: Resonator, target: Resonator) -> bool:
    try:
        check_change(base, target)
    except QnmError:
        return False
    return True


def _check_contacts(base: Resonator, target: Resonator) -> None:
    """Where it is plain without a mesh that two surfaces meet or part."""
    scenes, names, near = (base.scene, target.scene), list(base.bodies), 1e-9 * base.scene.size
    remedy = 'which creates or removes an edge, and no moving mesh can follow that. Use "full-wave"'
    for index, name in enumerate(names):
        heights = (np.subtract.outer(x.shapes[index].bounds[:, 2], x.interfaces) for x in scenes)
        sides = [np.sign(x) * (np.abs(x) > near) for x in heights]
        if not np.array_equal(sides[0], sides[1]):
            raise InputError(
                f'body "{name}" parts from a layer or cuts into one, {remedy}, or move its center too.'
            )
    boxes = [np.array([shape.bounds for shape in scene.shapes]) for scene in scenes]
    before = [(x[:, None, 1] < x[:, 0] - near).any(axis=2) for x in boxes]
    apart = [x | x.T for x in before]
    for i, j in np.argwhere(np.triu(apart[0] != apart[1])).tolist():
        shapes = scenes[int(apart[0][i, j])].shapes
        if shapes[i].level(shapes[j].surface_points()).min() <= near:
            raise InputError(f'bodies "{names[i]}" and "{names[j]}" meet or part, {remedy}.')


def skeleton(resonator: Resonator) -> list[Any]:
    """All that is no number."""

    def of(node: Any) -> Any:
        if isinstance(node, float | Material):
            return "number" if isinstance(node, float) else len(numbers_of(node))
        if isinstance(node, tuple | dict) or is_dataclass(node):
            return is_dataclass(node) and type(node), [of(child) for child in _children(node)]
        return node

    given = resonator.description
    names = [len(given.numbers), list(given.parameters), given.tied]
    return [resonator.length_unit, *names, of(given.bodies), of(given.background), of(given.lattice)]
