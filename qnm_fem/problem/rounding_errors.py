"""Close the gaps and overlaps that rounded numbers leave between a resonator's faces, and say so."""

from dataclasses import replace

from geometry.scene.joining import joined
from qnm_fem import units
from qnm_fem.problem.resonator import Resonator

_NEGLIGIBLE_NM = 0.06
"""Well below an atom, so no gap that is meant. It covers lengths in nm that are rounded to one decimal."""
_MOST_NAMED = 4


def with_faces_joined(resonator: Resonator) -> tuple[Resonator, list[str]]:
    """The resonator that is solved, and a note if it differs from this one."""
    unit = resonator.length_unit
    nanometre = units.wavenumber(1.0, "nm") / resonator.wavenumber_per_ev
    shapes, joints = joined(resonator.scene, _NEGLIGIBLE_NM * nanometre)
    if not joints:
        return resonator, []
    pairs = zip(resonator.bodies.items(), shapes, strict=True)
    bodies = {name: replace(body, shape=shape) for (name, body), shape in pairs}
    names = list(bodies)
    named = ", ".join(names[joint.shape] for joint in joints[:_MOST_NAMED])
    if len(joints) > _MOST_NAMED:
        named += f" and {len(joints) - _MOST_NAMED} more"
    note = (
        f"Faces of {named} missed a neighbour or a layer by up to {max(x.miss for x in joints):.2g} {unit}. "
        "That was taken for a rounding error, and they were joined. The error estimate leaves this out."
    )
    return Resonator(bodies, background=resonator.background, length_unit=unit), [note]
