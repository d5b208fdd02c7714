"""The errors that users are meant to read, and the checks of single values that raise them."""

import math
import re
from collections.abc import Iterable
from numbers import Real
from typing import Any, cast

_MOST_LISTED = 40
"""A choice: all the keys of any table, but not all the files of a folder."""


class QnmError(Exception):
    """A failure whose message names the cause and the remedy."""


class InputError(QnmError, ValueError):
    """The input is wrong. A message about one argument starts with that argument's name."""


class MeshError(QnmError):
    """The geometry could not be meshed."""


class SolverError(QnmError):
    """A factorisation or an eigensolver failed."""


class OutOfMemory(SolverError, MemoryError):
    """A factorisation ran out of memory."""


def finite(name: str, value: Any) -> float:
    """`value` as a float, if it is a finite real number."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not abs(number := cast(float, value)) < math.inf
    ):
        raise InputError(f"{name} must be a finite real number, not {value!r}.")
    if abs(number) > 1e100:
        raise InputError(f"{name} is too large. Check its unit.")
    return float(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """`value` as a float, if it lies above zero."""
    number = finite(name, value)
    if number < 0 or (number == 0 and not or_zero):
        raise InputError(f"{name} must be {'zero or ' if or_zero else ''}positive, not {value!r}.")
    return number


def numbers(name: str, values: Any, count: int) -> tuple[Any, ...]:
    """`values` as a tuple of `count` finite floats."""
    if isinstance(values, str) or not hasattr(values, "__len__") or len(values) != count:
        raise InputError(f"{name} must be a list of {count} numbers, not {values!r}.")
    return tuple(finite(name, value) for value in values)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The remedy for a word that is not among `choices`. It names one only for a plain slip of the pen."""
    known = list(choices)
    close = [name for name in known if _one_slip_apart(_plain(word), _plain(name))]
    if len(close) == 1 and _means_the_same(word, close[0]):
        return f'Did you mean "{close[0]}"?'
    listed = (
        known if len(known) <= _MOST_LISTED else [*list(dict.fromkeys(close + known))[:_MOST_LISTED], "..."]
    )
    return f"Use one of: {', '.join(listed)}."


def _plain(word: str) -> str:
    """Without letter case and the signs between words, and spelled as it sounds."""
    return re.sub(r"[-_\s]", "", word.casefold()).replace("ph", "f").replace("tre", "ter")


def _one_slip_apart(one: str, other: str) -> bool:
    """Whether at most one letter is added, left out, wrong, or swapped with the next."""
    i = next(
        (i for i, (a, b) in enumerate(zip(one, other, strict=False)) if a != b), min(len(one), len(other))
    )
    a, b = one[i:], other[i:]
    return a[1:] in (b, b[1:]) or a == b[1:] or a == b[1::-1] + b[2:]


def _means_the_same(word: str, name: str) -> bool:
    """In a symbol every sign counts: in "rod2", "z_min" and "rad/s", and in "THz" and "GaP"."""

    def symbols(text: str) -> list[str]:
        parts = re.findall(r"[^\W\d_]+|\d+|[+-](?![^\W_])", text.casefold())
        return [part for part in parts if len(part) <= 2 or part.isdigit()]

    if re.sub(r"[_\s]", "", word.casefold()) == re.sub(r"[_\s]", "", name.casefold()):
        return True
    return symbols(word) == symbols(name) and name[1:] == name[1:].lower() and "/" not in name
