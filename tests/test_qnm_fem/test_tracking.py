import numpy as np
from pytest import approx

from qnm_fem.modes.tracking import DEFORMED, UNRELATED, SampledMode, Tracker, predecessors, shares_in_span

AXES = np.eye(6, dtype=complex)


def turned(share):
    """A unit field with this share along the first axis."""
    return np.sqrt(share) * AXES[0] + np.sqrt(1 - share) * AXES[5]


def test_branches_keep_their_fields_where_frequencies_cross():
    tracker = Tracker(DEFORMED, [SampledMode(AXES[0], 1.0), SampledMode(AXES[1], 1.1)])
    modes = [SampledMode(1j * AXES[1], 1.0), SampledMode(AXES[2], 1.05), SampledMode(turned(0.6), 1.1)]
    assert tracker.step(modes) == {0: 1, 2: 0}


def test_an_absent_branch_needs_a_closer_likeness_and_another_symmetry_has_none():
    tracker = Tracker(UNRELATED)
    tracker.step([SampledMode(AXES[0], 1.0, 1)], start_new=True)
    assert tracker.copy().step([SampledMode(turned(0.5), 1.0)]) == {0: 0}
    assert tracker.copy().step([SampledMode(AXES[0], 1.0, 2)]) == {}
    tracker.step([SampledMode(AXES[1], 2.0, 1)], start_new=True)
    assert tracker.copy().step([SampledMode(turned(0.5), 1.0, 1)]) == {}
    assert tracker.step([SampledMode(turned(0.8), 1.0, 1)]) == {0: 0}


def test_a_mixture_of_a_multiplet_is_known_and_a_stranger_at_the_same_frequency_is_not():
    old, old_fields = np.array([1.0, 1.001, 2.0]), AXES[:, :3]
    energies = np.ones(3)
    fields = np.column_stack([AXES[0] + 1j * AXES[1], AXES[2], turned(0.3)])
    assert predecessors(energies, fields, old, old_fields).tolist() == [1, -1, -1]
    assert shares_in_span(energies, fields, old, old_fields, 0.01) == approx([1, 0, 0.3])
    assert predecessors(energies, fields, old[:0], old_fields[:, :0]).tolist() == [-1, -1, -1]
