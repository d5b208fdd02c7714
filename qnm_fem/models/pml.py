"""Design the PML: a path of complex depths, cut into layers, that does not depend on frequency."""

import math

import numpy as np

from geometry.arrays import ComplexArray, RealArray
from geometry.scene.domain import Domain

DEFAULT_ANGLE = 62.0
NEPERS_PER_ORDER = 2.7
"""One more order makes the error about exp(2.7) = 15 times smaller."""
_WIDE_NEAR_FIELD = 0.5
"""A wide core's near field is taken as that of a body of this share of the domain's radius. A choice."""


def wave_thickness(sizes: RealArray, decay: RealArray, order: int, reflection: float) -> float:
    """The thickest layer for waves of these |k|, which lose `decay` nepers on the way there and back."""
    # A layer of electrical thickness x reflects about constant · x^(2p+1), as a Padé approximant errs.
    constant = math.factorial(order) ** 2 / (math.factorial(2 * order) * math.factorial(2 * order + 1))
    allowed = np.minimum(np.log(reflection) + decay, 3.0)
    return float(((np.exp(allowed) / constant) ** (1 / (2 * order + 1)) / sizes).min())


def near_field_thickness(radius: float, gain: float, order: int) -> float:
    """The thickest layer at this radius that makes the error of a near field `gain` times less than it."""
    # Powers of 1/r converge as ρ^(−2p), where ρ is the Bernstein ellipse through r = 0.
    rho = min(max(gain ** (1 / (2 * order)), 2.6), 12.0)
    return radius * 4 * rho / (rho - 1) ** 2


def pml_layers(
    domain: Domain,
    padding: float,
    wavenumbers: ComplexArray,
    order: int,
    reflection: float,
    *,
    m: int = 0,
    angle: float = DEFAULT_ANGLE,
    strength: float = 1.0,
    lean: bool = False,
) -> tuple[ComplexArray, tuple[int, ...]]:
    """The depth at which each layer ends and its order, so that no wave returns above `reflection`.

    `wavenumbers` are the extreme ones of outgoing waves, with Im k < 0 for low Q. Such a wave grows across
    the `padding`, which the PML must undo first. Each layer is as thick as elements of this order allow,
    given how far the wave has decayed before it. A `lean` PML is for 3D, where layers are dear: its order
    falls as the wave does, and it spends less on the near field.
    """
    sizes = np.abs(wavenumbers)
    # The path stays real through the near field, where a complex one would blur the small loss of a high Q.
    turning = 0.6 / sizes.max() if lean else max(1 / sizes.min(), 0.8 * m / sizes.max())
    # The slowest-decaying wave must still decay, however low its Q.
    direction = np.exp(1j * max(math.radians(angle), math.radians(8) - np.angle(wavenumbers).min()))
    source, radius = domain.radius - padding, complex(domain.radius)
    # A wide core holds the bodies, whose near field then falls off over the padding, and not over `source`.
    width, diagonal = float(domain.half_core[:2].max()), float(np.linalg.norm(domain.half_core))
    near = max(source, _WIDE_NEAR_FIELD * domain.radius) if width else source
    turning = turning if lean else max(1 / sizes.min(), turning - width)
    depths: list[complex] = []
    orders: list[int] = []
    while len(depths) < 60:
        decay = 2 * (wavenumbers * (radius - source)).imag
        grazing = 2 * (wavenumbers * (np.sqrt(radius**2 + diagonal**2) - source)).imag
        if depths and min(decay.min(), grazing.min()) >= -strength * math.log(reflection):
            break
        spared = min(decay.min(), grazing.min()) / NEPERS_PER_ORDER if lean and depths else 0
        p = max(order - max(int(spared + 0.25), 0), 1)
        wave = wave_thickness(sizes, decay, p, reflection)
        # These factors are fits to the error of small spheres.
        near_field = 20 * (near / abs(radius)) ** 3 * np.exp(-decay.min()) / reflection
        near_field *= 1 if lean else (p / 2) ** 5
        thickness = min(wave, near_field_thickness(abs(radius), near_field, p))
        if radius.imag == 0 and radius.real + 0.5 * thickness < turning:
            radius += min(thickness, radius.real * order / (2 * m) if m else thickness)
        else:
            radius += thickness * direction
        depths.append(radius - domain.radius)
        orders.append(p)
    return np.array(depths, dtype=complex), tuple(orders) if lean else ()
