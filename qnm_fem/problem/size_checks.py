"""Moved to `qnm_fem.models`."""

from qnm_fem.models import choice
from qnm_fem.models.size_checks import check_size as check_size
from qnm_fem.problem.resonator import Resonator


def choose_model(resonator: Resonator, model: str = "auto") -> str:
    return choice.choose_model(resonator, model).name
