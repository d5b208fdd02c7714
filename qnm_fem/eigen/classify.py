"""Decide which eigenpairs of one space are QNMs."""

from collections.abc import Sequence

import numpy as np

from geometry.arrays import BoolArray, RealArray
from qnm_fem.eigen.eigenpairs import MESH_ROUGHNESS, Eigenpairs
from qnm_fem.modes.mode import Kind

PML_DRIFT = 0.05
"""A choice between the drift of a PML's own mode, about 1, and that of a QNM, which is its small error."""
_SURELY_PML = 0.4
"""Below this drift, a coarse PML may have mixed a QNM of low Q with a mode of its own."""
_FILLS_PML = 0.25
"""Of `Eigenpairs.pml_reach`. It is 0.3 or more for a standing wave, and 0.17 for a QNM that just shows."""
_BESIDE_ANOMALY, _DEEP = 0.02, 10.0
"""Choices: the most by which a mesh misplaces an anomaly, and more radians than an open order travels."""
_SURELY_MESH = 0.85
"""A choice: a field with so little in the low polynomials is no QNM at any order."""
_TELLING_ORDER = 4
"""Lower orders cannot tell a mode of the mesh from a QNM that they barely resolve."""
_SETTLED = 0.06
"""A choice: a larger error than a coarse space leaves in a mode that it resolves."""
_UNRESOLVED = 0.4
"""One more order would move such a mode out of any window. The spurious plasmons of a bowtie have 1."""
_STRAY_ERROR, _STRAY_ROUGHNESS = 0.5, 0.03
"""Choices. On a magnetoplasma wire a stray's error exceeds its distance from the limit, and its roughness is
0.07 or more. That of a QNM is at most 0.01."""


def first_look(pairs: Eigenpairs, flat_limits: Sequence[complex], in_doubt: bool) -> list[Kind]:
    """By the fields alone. A coarse space is `in_doubt`, and leaves undecided what a finer one can tell."""
    # Near their limit the plasmons of a flat layer hardly disperse, so the PML moves them hardly either.
    nearness = np.abs(1 - np.array([0, *flat_limits]) / pairs.energies[:, None]).min(axis=1, initial=1)
    # So it is beside a Rayleigh anomaly. A coarse mesh misplaces that, but the field's depth shows it.
    phases = pairs.pml_reach * pairs.pml_phases
    nearness = np.minimum(nearness, 1 / np.maximum(phases * (nearness < _BESIDE_ANOMALY), 1) ** 2)
    kinds: list[Kind] = []
    for i, drift in enumerate(pairs.drift / nearness):
        if pairs.longitudinal[i]:
            kinds.append("gradient")
        elif pairs.pml_reach[i] > _FILLS_PML and phases[i] > _DEEP:
            kinds.append("pml")
        elif drift > PML_DRIFT:
            is_mixed = in_doubt and drift < _SURELY_PML and pairs.roughness[i] < MESH_ROUGHNESS
            kinds.append("undecided" if is_mixed else "pml")
        elif pairs.roughness[i] > MESH_ROUGHNESS:
            is_unclear = pairs.blends[i] < MESH_ROUGHNESS or (in_doubt and pairs.space.order < _TELLING_ORDER)
            kinds.append("undecided" if is_unclear and pairs.roughness[i] < _SURELY_MESH else "mesh")
        else:
            kinds.append("qnm")
    return kinds


def settled(kinds: Sequence[Kind], errors: RealArray) -> list[Kind]:
    """A mode with a large error is undecided, however smooth it is, and with a huge one it is the mesh's."""
    result = list(kinds)
    for i in np.flatnonzero(of_kind(kinds, "qnm", "undecided") & ~(errors < _SETTLED)):
        result[i] = "undecided" if errors[i] < _UNRESOLVED else "mesh"
    return result


def without_strays(
    kinds: Sequence[Kind], pairs: Eigenpairs, errors: RealArray, limits: Sequence[complex]
) -> list[Kind]:
    """With the surface waves that the mesh cannot resolve given to it.

    These stray from their limit, and each refinement sends some home and brings as many new ones. A bias
    spreads them far: they obey ε + ε_bg ± g t = 0, where t is 1 if the mesh resolves them, and else less.
    """
    nearness = np.abs(1 - np.array(limits) / pairs.energies[:, None]).min(axis=1, initial=np.inf)
    strays = (errors > _STRAY_ERROR * nearness) & (pairs.roughness > _STRAY_ROUGHNESS)
    strays &= of_kind(kinds, "qnm", "undecided")
    return ["mesh" if is_stray else kind for kind, is_stray in zip(kinds, strays, strict=True)]


def of_kind(kinds: Sequence[Kind], *wanted: Kind) -> BoolArray:
    return np.array([kind in wanted for kind in kinds], dtype=bool)
