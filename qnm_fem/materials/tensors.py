"""The constants of a material as users give them: a number, three diagonal entries or a 3 × 3 list."""

from numbers import Complex, Real
from typing import Any

import numpy as np

from geometry.arrays import RealArray
from geometry.errors import InputError, finite, numbers

Tensor = tuple[tuple[float, ...], ...]
Constant = float | Tensor
"""A number stands for that multiple of the identity."""

ROUNDING = 1e-12
"""A relative difference between tensors that counts as rounding. A choice, well above double precision's."""


def as_array(constant: Constant) -> RealArray:
    return constant * np.eye(3) if isinstance(constant, float) else np.array(constant)


def as_constant(tensor: RealArray) -> Constant:
    """A symmetric array in the form that a material holds, without what rounding has left in it."""
    if is_scalar(tensor):
        return float(tensor[0, 0])
    tensor = np.where(np.abs(tensor) > ROUNDING * np.abs(tensor).max(), tensor, 0.0)
    return tuple(map(tuple, ((tensor + tensor.T) / 2).tolist()))


def are_close(first: Any, second: Any) -> bool:
    return bool(np.abs(first - second).max() <= ROUNDING * np.abs(first).max())


def is_scalar(tensor: Any) -> bool:
    return are_close(tensor, tensor[0, 0] * np.eye(3))


def turned(constant: Constant, matrix: RealArray) -> Constant:
    """In a crystal that a rotation or a mirror has moved."""
    return constant if isinstance(constant, float) else as_constant(matrix @ np.array(constant) @ matrix.T)


def power(tensor: RealArray, exponent: float) -> RealArray:
    values, axes = np.linalg.eigh(tensor)
    return (axes * values**exponent) @ axes.T


def _is_list(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str)


def symmetric(name: str, value: Any) -> RealArray:
    """The real 3 × 3 array that `value` stands for."""
    if not _is_list(value):
        return finite(name, value) * np.eye(3)
    if len(value) == 3 and all(map(_is_list, value)):
        tensor = np.array([numbers(name, row, 3) for row in value])
    else:
        tensor = np.diag(numbers(name, value, 3))
    if not are_close(tensor, tensor.T):
        raise InputError(
            f"{name} is not symmetric. Make ij equal ji, and give a gyrotropic part as gyration."
        )
    return tensor


def passive(name: str, value: Any) -> Constant:
    """A measure of loss, which is nowhere negative."""
    tensor = symmetric(name, value)
    if np.linalg.eigvalsh(tensor).min() < -ROUNDING * np.abs(tensor).max():
        raise InputError(
            f"{name} must give a loss and no gain, but is {value!r}. "
            "Time goes as exp(−iωt), so a loss is positive."
        )
    return as_constant(tensor)


def _part(value: Any, imaginary: bool) -> Any:
    if _is_list(value):
        return [_part(each, imaginary) for each in value]
    if isinstance(value, Complex) and not isinstance(value, Real):
        return value.imag if imaginary else value.real
    return 0.0 if imaginary else value


def with_loss(name: str, value: Any, tangent_name: str, tangent: Any) -> tuple[Constant, Constant]:
    """The real part and the loss tangent of ε∞ or μ∞, which may be given as complex."""
    real, imaginary = (symmetric(name, _part(value, imaginary)) for imaginary in (False, True))
    if np.linalg.eigvalsh(real).min() <= 0:
        raise InputError(
            f"{name} must be positive along every direction, not {value!r}. A negative value cannot be "
            "constant, and its slope sets the Q. Describe a metal with poles, or with measured data."
        )
    tangent = passive(tangent_name, tangent)
    if imaginary.any():
        if tangent:
            raise InputError(f"{name} is complex, and {tangent_name} is given too. Keep one of them.")
        passive(f"{name}'s imaginary part", _part(value, True))
        tangent = as_constant(power(real, -0.5) @ imaginary @ power(real, -0.5))
    return as_constant(real), tangent


def lossy(real: Constant, tangent: Constant) -> Any:
    """real · (1 + i tangent) as an array, in an order that keeps it symmetric and passive."""
    tensor = as_array(real)
    if isinstance(tangent, float):
        return tensor * (1 + 1j * tangent) if tangent else tensor
    return tensor + 1j * power(tensor, 0.5) @ as_array(tangent) @ power(tensor, 0.5)
