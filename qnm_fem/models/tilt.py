"""Stand a lone turned body upright, where that gives it a cheaper model or mirror planes."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from geometry.arrays import RealArray
from geometry.errors import InputError
from geometry.shapes.placed import Placed, sources
from geometry.shapes.placement import Rotation
from qnm_fem.fem.symmetry_classes import mirrors, symmetries_of
from qnm_fem.models.choice import MODELS
from qnm_fem.modes.frame import Frame, frame_of_mode
from qnm_fem.modes.mode import ModeSet
from qnm_fem.problem.body import Body
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator

AS_GIVEN = 'model = "3d" and symmetry = "none"'
"""The keys with which a turned body is meshed as it lies."""


def _may_turn(resonator: Resonator) -> bool:
    """Whether it is finite, and its surroundings look the same from every side."""
    background, scene = resonator.background, resonator.scene
    if resonator.lattice or scene.endless or scene.is_planar:
        return False
    is_biased = any(material.is_gyrotropic for material in resonator.materials)
    return background.is_uniform and background.material.is_isotropic and not is_biased


def _unturned(body: Body) -> tuple[Body, RealArray, RealArray]:
    """The body before its last turns, and the matrix and offset that take its points to their places."""
    shape, matrix, offset = body.shape, np.eye(3), np.zeros(3)
    while isinstance(shape, Placed) and not shape.is_cut:
        offset += matrix @ shape.from_base(np.zeros(3))
        matrix, shape = matrix @ shape.matrix, shape.base
        if body.layers and isinstance(shape, Placed):
            shape = Placed(shape)  # Layers are measured on the base of the outermost shape.
            break
    if not body.turn_material:
        body = body.with_materials(lambda material: material.turned(matrix.T))
    return replace(body, shape=shape), matrix, offset


def own_frame(resonator: Resonator, like: Frame | None = None) -> Frame | None:
    """The axes of a lone body, or None if the resonator is more than that.

    They turn about the origin, so that a plane wave keeps its phase. With `like`, the upright body is
    instead moved as that frame's was, so that the two differ only in their shapes.
    """
    given = resonator.description
    (name, body), *others = given.bodies.items()
    if others or body.repeat or not _may_turn(resonator):
        return None
    body, matrix, offset = _unturned(body)
    shift = offset @ matrix
    if like is not None:
        _, turn, place = _unturned(next(iter(like.resonator.description.bodies.values())))
        shift = (place - like.offset) @ turn
    left = np.zeros(3) if like is None else offset - matrix @ shift
    if shift.any():
        body = replace(body, shape=body.shape.moved(shift))
    plain = replace(given, bodies={name: body}, formulas={})
    formulas = {}
    for size, formula in given.formulas.items():
        with suppress(InputError):
            if replace(plain, formulas={size: formula}).ties[size].value == given.ties[size].value:
                formulas[size] = formula
    upright = resonator.described_by(replace(plain, formulas=formulas))
    return Frame(resonator, upright, matrix, left)


def frame_with(resonator: Resonator, matrix: RealArray, offset: RealArray) -> Frame:
    """The frame of a stored result."""
    own = own_frame(resonator)
    if own is None or not np.allclose(own.matrix, matrix):
        return _turned_back(resonator, matrix)
    if not offset.any():
        return own
    (name, body), given = next(iter(own.upright.description.bodies.items())), own.upright.description
    moved = replace(body, shape=body.shape.moved(-offset @ matrix))
    return Frame(
        resonator, resonator.described_by(replace(given, bodies={name: moved}, formulas={})), matrix, offset
    )


def frame_for(resonator: Resonator, request: Request) -> Frame | None:
    """The frame in which a request is solved, or None if the resonator is solved as it is given."""
    shape = next(iter(resonator.description.bodies.values())).shape
    if not any(isinstance(x, Placed) and x.rotate for x in sources(shape)):
        return None
    objection = MODELS["axisymmetric"].objection
    if not objection(resonator) or (frame := own_frame(resonator)) is None:
        return None
    if (frame.matrix == np.eye(3)).all():
        return None
    if request.model != "3d" and not objection(frame.upright):
        return frame
    if request.symmetry != "auto":
        return None
    own, given = (len(mirrors(symmetries_of(x))) for x in (frame.upright, resonator))
    return frame if own >= max(given, 1) else None


def as_solved(resonator: Resonator, request: Request) -> Resonator:
    """The resonator that is meshed."""
    frame = frame_for(resonator, request)
    return frame.upright if frame else resonator


def frame_of(modes: ModeSet) -> Frame | None:
    """The frame in which these modes were solved."""
    for mode in (*modes, *modes.numerical):
        return frame_of_mode(mode)
    return None if modes.is_exact else frame_for(modes.resonator, modes.request)


def upright_modes(modes: ModeSet) -> ModeSet:
    frame = frame_of(modes)
    return frame.modes_in(modes) if frame else modes


def seen_from(frame: Frame, other: Resonator) -> Frame:
    """Another resonator, in the axes of a frame that turns about the origin."""
    if not _may_turn(other):
        raise InputError(
            "The modes were solved in the axes of their turned body, which the target's surroundings do "
            f"not share. Solve them with {AS_GIVEN}."
        )
    return _turned_back(other, frame.matrix)


def _turned_back(other: Resonator, matrix: RealArray) -> Frame:
    from scipy.spatial import transform  # Late, since a case is checked before SciPy loads.

    vector = transform.Rotation.from_matrix(matrix.T).as_rotvec(degrees=True)
    back = Rotation(tuple(vector), float(np.linalg.norm(vector)), about=(0, 0, 0))
    bodies = {
        name: Body(Placed(body.shape, rotate=back), body.material.turned(matrix.T))
        for name, body in other.bodies.items()
    }
    upright = Resonator(bodies, background=other.background, length_unit=other.length_unit)
    return Frame(other, upright, matrix, np.zeros(3))
