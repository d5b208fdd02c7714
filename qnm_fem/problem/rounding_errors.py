"""Close the gaps and overlaps that rounded numbers leave between a resonator's faces, and say so."""

from dataclasses import replace

from geometry.scene.joining import joined
from geometry.shapes.placed import Placed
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
    names, given = list(resonator.bodies), resonator.description
    moved = {x: new for x, old, new in zip(names, resonator.scene.shapes, shapes, strict=True) if new != old}
    tied = {path[1] for path in given.tied if path[0] == "bodies"}
    # A formula, a pattern or a cut would put such a body back, so it is solved as it was given.
    if any(name in tied or name not in given.bodies or isinstance(x, Placed) for name, x in moved.items()):
        return resonator, []
    bodies = dict(given.bodies)
    for name, shape in moved.items():
        stands = isinstance(bodies[name].shape, Placed)
        bodies[name] = replace(
            bodies[name], shape=Placed(shape, bottom=shape.bounds[0, 2]) if stands else shape
        )
    named = ", ".join(names[joint.shape] for joint in joints[:_MOST_NAMED])
    if len(joints) > _MOST_NAMED:
        named += f" and {len(joints) - _MOST_NAMED} more"
    note = (
        f"Faces of {named} missed a neighbour or a layer by up to {max(x.miss for x in joints):.2g} {unit}. "
        "That was taken for a rounding error, and they were joined. The error estimate leaves this out."
    )
    return resonator.described_by(replace(given, bodies=bodies)), [note]
