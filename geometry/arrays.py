"""Names for the array types of all four packages, and a guard against dividing by zero."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

# The element type is documentation: NumPy's stubs for 1.26 and 2 promote types differently.
RealArray: TypeAlias = NDArray[Any]
ComplexArray: TypeAlias = NDArray[Any]
IntArray: TypeAlias = NDArray[Any]
BoolArray: TypeAlias = NDArray[Any]
Vector: TypeAlias = tuple[float, float, float]

TINY = 1e-300
"""A floor for a divisor that may vanish. It is near the least double, and so changes no other quotient."""
