"""Far from a resonator: the field of a high azimuthal order, and a field that outgrows the floats."""

import pytest

from geometry import Sphere
from qnm_fem import Material, Resonator, sphere_modes
from qnm_fem.fields.multipoles import multipole_content


def test_a_whispering_gallery_mode_radiates_as_its_own_multipole():
    ball = Resonator(Sphere(6000, center=(50, 0, -20)), Material(2.1))
    modes = sphere_modes(ball, window=(1.0, 1.04), min_q=1e3, m=38)
    assert len(modes) >= 2
    for mode in modes:
        content = multipole_content(mode)
        shares = content.magnetic if mode.symmetry.polarization == "TE" else content.electric
        assert shares[mode.symmetry.degree - 1] == pytest.approx(1, abs=1e-4)
