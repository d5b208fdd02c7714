"""Arithmetic on named parameters. The text is parsed into a tree, which is walked here and never run."""

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter
from typing import Any

from geometry.errors import InputError, finite, suggestion

MAX_LENGTH, MAX_DEPTH, MAX_PARAMETERS = 500, 40, 1000

_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_FUNCTIONS: dict[str, Callable[[float], float]] = {
    name: getattr(math, name)
    for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "radians", "degrees")
}
_CONSTANTS = {"pi": math.pi}
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_SIGNS = str.maketrans({"^": "**", "×": "*", "·": "*", "−": "-", "\n": " "})
_ALLOWED = f"Use numbers, parameters, pi, + - * / ^, brackets, and {', '.join(_FUNCTIONS)}."


class Formula:
    """Its messages go on from a sentence such as `radius is "3 * h"`."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"which has over {MAX_LENGTH} characters. Split it into several parameters.")
        # Stand-ins for the names, since Python's grammar would reserve some, such as lambda.
        self._words: dict[str, str] = {}
        plain = _NAME.sub(self._stand_in, text.translate(_SIGNS)).strip()
        self.names: list[str] = []
        try:
            if not re.fullmatch(r"[\w\s.+\-*/()]+", plain):
                raise SyntaxError
            self._tree = ast.parse(plain, mode="eval").body
            self._check(self._tree, 1)
        except (SyntaxError, RecursionError, MemoryError):
            raise InputError(f"which is not arithmetic. {_ALLOWED}") from None

    def _stand_in(self, word: re.Match[str]) -> str:
        self._words[key := f"v{len(self._words)}"] = word[0]
        return key

    def _check(self, node: ast.expr, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise InputError(f"which is over {MAX_DEPTH} operations deep. Split it into several parameters.")
        operands: list[ast.expr]
        match node:
            case ast.Constant(value=int() | float()):
                operands = []
            case ast.Name(id=key) if key in self._words:
                self.names.append(self._words[key])
                operands = []
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                operands = [left, right]
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                operands = [operand]
            case ast.Call(ast.Name(id=key), [argument], []) if self._words.get(key) in _FUNCTIONS:
                operands = [argument]
            case _:
                raise SyntaxError
        for operand in operands:
            self._check(operand, depth + 1)

    def value(self, parameters: Mapping[str, float]) -> float:
        for name in self.names:
            if name not in parameters and name not in _CONSTANTS:
                remedy = suggestion(name, parameters) if parameters else "Define it in [parameters]."
                raise InputError(f'but there is no parameter "{name}". {remedy}')
        try:
            if math.isfinite(result := self._value(self._tree, parameters)):
                return result
        except (ArithmeticError, ValueError):
            pass
        raise InputError("which has no finite real value. Look for a division by zero or a negative root.")

    def _value(self, node: Any, parameters: Mapping[str, float]) -> float:
        match node:
            case ast.Name(id=key):
                name = self._words[key]
                return _CONSTANTS[name] if name in _CONSTANTS else parameters[name]
            case ast.BinOp(left, op, right):
                return _OPERATORS[type(op)](self._value(left, parameters), self._value(right, parameters))
            case ast.UnaryOp(op, operand):
                return _OPERATORS[type(op)](self._value(operand, parameters))
            case ast.Call(ast.Name(id=key), [argument]):
                return _FUNCTIONS[self._words[key]](self._value(argument, parameters))
        return float(node.value)


_parsed = lru_cache(maxsize=4096)(Formula)


def _about(name: str, text: str, error: InputError) -> InputError:
    shown = text if len(text) <= 60 else text[:57] + "..."
    return InputError(f'{name} is "{shown}", {error}')


def evaluate(name: str, text: str, parameters: Mapping[str, float]) -> float:
    """The value of the formula that stands under the key `name`."""
    try:
        return _parsed(text).value(parameters)
    except InputError as error:
        raise _about(name, text, error) from None


def values_of(parameters: Mapping[str, float | str]) -> dict[str, float]:
    """Each parameter's value. One may be a formula of others, in any order."""
    if len(parameters) > MAX_PARAMETERS:
        raise InputError(f"parameters has {len(parameters)} entries, and the limit is {MAX_PARAMETERS}.")
    needs: dict[str, list[str]] = {}
    for name, given in parameters.items():
        if not isinstance(name, str) or not _NAME.fullmatch(name) or name in {*_FUNCTIONS, *_CONSTANTS}:
            raise InputError(
                f'parameters has "{name}", which cannot be a name. Use letters, digits and _, '
                "start with a letter, and avoid pi and the names of functions."
            )
        try:
            needs[name] = (
                [x for x in _parsed(given).names if x in parameters] if isinstance(given, str) else []
            )
        except InputError as error:
            raise _about(f"parameters.{name}", str(given), error) from None
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        cycle = error.args[1][::-1]
        raise InputError(
            f"parameters.{cycle[0]} depends on itself: {' → '.join(cycle[:12])}. Give one of these a number."
        ) from None
    values = dict.fromkeys(parameters, math.nan)
    for name in order:
        given, place = parameters[name], f"parameters.{name}"
        values[name] = evaluate(place, given, values) if isinstance(given, str) else finite(place, given)
    return values
