"""Far from a resonator: the field of a high azimuthal order, and a field that outgrows the floats."""

import numpy as np
import pytest

from geometry import InputError, Sphere
from qnm_fem import Material, Resonator, find_modes, sphere_modes
from qnm_fem.fields.multipoles import multipole_content


def test_a_whispering_gallery_mode_radiates_as_its_own_multipole():
    ball = Resonator(Sphere(6000, center=(50, 0, -20)), Material(2.1))
    modes = sphere_modes(ball, window=(1.0, 1.04), min_q=1e3, m=38)
    assert len(modes) >= 2
    for mode in modes:
        content = multipole_content(mode)
        shares = content.magnetic if mode.symmetry.polarization == "TE" else content.electric
        assert shares[mode.symmetry.degree - 1] == pytest.approx(1, abs=1e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solve", [find_modes, sphere_modes])
def test_a_field_too_large_for_a_float_is_refused(solve):
    mode = solve(Resonator(Sphere(200), Material(12.96)), window=(0.7, 0.9), min_q=5, m=1, tolerance=1e-2)[0]
    for field in (mode.electric, mode.magnetic):
        assert np.isfinite(field([1e5, 0, 1e5])).all()
        with pytest.raises(InputError, match="grows exponentially"):
            field([[0, 0, 0], [1e9, 0, 1e9]])
