"""Choose the cheapest model that applies."""

from collections.abc import Sequence
from dataclasses import replace

from geometry.errors import InputError
from qnm_fem.models.axisymmetric import Axisymmetric
from qnm_fem.models.model import Model
from qnm_fem.models.three_dimensional import ThreeDimensional
from qnm_fem.models.wires import Wires
from qnm_fem.modes.mode import ModeSet
from qnm_fem.modes.symmetry import Symmetry
from qnm_fem.problem.request import Request
from qnm_fem.problem.resonator import Resonator

MODELS: dict[str, Model] = {model.name: model for model in (Axisymmetric(), Wires(), ThreeDimensional())}
"""From the cheapest to the most general."""


def choose_model(resonator: Resonator, name: str = "auto") -> Model:
    if name == "auto":
        return common_model([resonator])
    if objection := MODELS[name].objection(resonator):
        raise InputError(f'model is "{name}", but {objection}. Use model = "auto".')
    return MODELS[name]


def _circulates(resonator: Resonator, request: Request) -> bool:
    """Whether it is a body of revolution with a bias along its axis, and may be solved as one."""
    return resonator.is_biased and choose_model(resonator, request.model).name == "axisymmetric"


def model_for(resonator: Resonator, request: Request) -> Model:
    """That of a request. The one mirror plane that a bias along the axis keeps is a symmetry only in 3D."""
    if (
        request.model == "auto"
        and Symmetry.asked_by(request.parity).mirrors
        and _circulates(resonator, request)
    ):
        return MODELS["3d"]
    return choose_model(resonator, request.model)


def for_driving(resonator: Resonator, request: Request) -> Request:
    """Sources drive the standing waves of a body of revolution. A bias leaves none, so it needs 3D."""
    return replace(request, model="3d") if _circulates(resonator, request) else request


def models_from(least: Model | None) -> list[Model]:
    """`least`, and those that are more general."""
    models = list(MODELS.values())
    return models[models.index(least) if least else 0 :]


def common_model(resonators: Sequence[Resonator], least: Model | None = None) -> Model:
    """The cheapest model that solves them all, and is no cheaper than `least`."""
    for model in models_from(least):
        if not any(map(model.objection, resonators)):
            return model
    raise InputError(
        "Wires, which have no end, cannot be solved together with finite bodies. Use shapes of one kind: "
        'a cylinder or a box with endless = "y" is a wire that a finite body may lie beside.'
    )


def model_with(symmetries: Sequence[Symmetry], least: Model | None = None) -> Model:
    """The cheapest model that has a class for each of these, and is no cheaper than `least`."""
    return next(model for model in models_from(least) if all(map(model.has_class, symmetries)))


def model_of(modes: ModeSet) -> Model:
    """The model whose classes these modes have. Those of a sphere's exact modes are axisymmetric."""
    return choose_model(modes.resonator) if modes.is_exact else MODELS[modes.model]
