"""The [solve] table: the fields of `Request`, with those of `Numerics` beside them."""

from dataclasses import asdict, fields
from typing import Any

from qnm_fem.models.choice import MODELS, model_for
from qnm_fem.models.tilt import as_solved
from qnm_fem.problem.request import ALL_M, Numerics, Request
from qnm_fem.problem.resonator import Resonator
from studies.case.keys import spelled_keys
from studies.case.table import frequency_pair, frequency_text

NUMERICS_KEYS = [field.name for field in fields(Numerics)]
KEYS = [field.name for field in fields(Request) if field.name != "numerics"] + NUMERICS_KEYS


def read_request(raw: Any) -> Request:
    keys = spelled_keys(raw, KEYS, "[solve]")
    if "window" in keys:
        frequency_pair(keys["window"], "window")
    if "near" in keys:
        frequency_text(keys["near"], "near")
    if isinstance(keys.get("m"), dict):
        keys["m"] = str(keys["m"])
    numerics = Numerics(**{key: keys.pop(key) for key in NUMERICS_KEYS if key in keys})
    return Request(**keys, numerics=numerics)


def request_document(request: Request, resonator: Resonator) -> dict[str, Any]:
    def with_unit(frequency: Any) -> str:
        return frequency if isinstance(frequency, str) else f"{float(frequency)!r} eV"

    keys = asdict(request)
    keys |= keys.pop("numerics")
    resonator = as_solved(resonator, request)
    model = model_for(resonator, request) if request.model == "auto" else MODELS[request.model]
    if not model.objection(resonator):
        keys["m"] = ALL_M if request.m == ALL_M else model.orders(request) or request.m
    if request.window is not None:
        keys["window"] = [with_unit(end) for end in request.window]
    if request.near is not None:
        keys["near"] = with_unit(request.near)
    return {key: value for key, value in keys.items() if value is not None}
