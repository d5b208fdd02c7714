"""The names of the parts of a resonator: its bodies, its layers, its half spaces and its materials."""

from collections.abc import Iterable

from geometry.errors import InputError, suggestion
from qnm_fem.problem.resonator import Resonator

_MOST_LAYERS = 4
"""A choice. Of more layers, the materials are listed in place of each."""


def _named(resonator: Resonator) -> tuple[dict[str, list[int]], list[str]]:
    """The numbers in `Resonator.materials` of each name, and the names that are listed by default."""
    background, first, materials = resonator.background, len(resonator.bodies), resonator.materials
    last, numbers = len(materials) - 1, {name: i for i, name in enumerate(resonator.bodies)}
    names = {"background": sorted({first, first if background.substrate else last})}
    layers = {f"layers.{i}": [first + 1 + i] for i in range(len(background.slabs))}
    names |= layers | ({} if background.is_uniform else {"substrate": [last]})
    for region, material in enumerate(materials):
        if material.name:
            names.setdefault(f"materials.{material.name}", []).append(region)
    bodies = []
    for name, body in resonator.description.bodies.items():
        parts = [numbers[part] for part, _ in body.written_out(name)]
        bodies.append(f"bodies.{name}" if name in names else name)
        names |= {f"bodies.{name}": parts, bodies[-1]: parts}
    names = {part: [number] for part, number in numbers.items()} | names
    of_layers = [f"materials.{x.material.name}" for x in background.slabs]
    is_long = len(layers) > _MOST_LAYERS and all(name in names for name in of_layers)
    stack = [*dict.fromkeys(of_layers if is_long else layers), *["substrate"] * bool(background.substrate)]
    return names, [*bodies, "background", *stack]


def regions_named(resonator: Resonator, given: str | Iterable[str] | None = None) -> dict[str, list[int]]:
    """The numbers in `Resonator.materials` for each name, or for names that are joined by "+".

    By default: each body with its copies, the background, each layer and the substrate.
    """
    names, usual = _named(resonator)
    found = {}
    for name in usual if given is None else [given] if isinstance(given, str) else given:
        parts = [name] if name in names else [part.strip() for part in str(name).split("+")]
        for part in parts:
            if part not in names:
                known = [*usual, *(x for x in names if x.startswith("materials."))]
                raise InputError(f'There is no region "{part}". {suggestion(part, dict.fromkeys(known))}')
        found[name] = sorted({region for part in parts for region in names[part]})
    if not found:
        raise InputError('regions is empty. Name one, such as "background".')
    return found
