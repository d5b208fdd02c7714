"""The outgoing Hankel function, scaled so that it does not overflow."""

from typing import Any

import numpy as np
from scipy.special import hankel1, hankel1e

from geometry.arrays import ComplexArray


def scaled_hankel(order: Any, z: Any) -> ComplexArray:
    """H⁽¹⁾(z) exp(−iz)."""
    order, z = np.broadcast_arrays(order, np.asarray(z, dtype=complex))
    values = np.array(hankel1e(order, z))
    # From an order of about 86, SciPy's scaled function is zero below the real axis, where QNMs lie.
    lost = values == 0
    values[lost] = hankel1(order[lost], z[lost]) * np.exp(-1j * z[lost])
    return values
