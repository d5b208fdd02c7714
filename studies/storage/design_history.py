"""The history of a design as a JSON file, from which an interrupted one goes on."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from geometry.errors import InputError
from pt_core.design.result import Step
from qnm_fem.text_files import read_text
from studies.case.files.portable import Portable
from studies.case.model import Case
from studies.runtime.atomic_files import json_text, write_json

FORMAT_VERSION = 1


class _Record(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    parameters: dict[str, float]
    cost: float | None
    predicted_cost: float | None
    accepted: bool
    radius: Annotated[float, Field(gt=0)]
    energies_ev: list[tuple[Annotated[float, Field(gt=0)], float]]
    orders: list[int | None]
    isolation: float | None

    def step(self) -> Step:
        pairs = list(zip(self.energies_ev, self.orders, strict=True))
        modes: dict[str, Any] = {
            "energies_ev": tuple(complex(*x) for x, _ in pairs),
            "orders": tuple(self.orders),
        }
        return Step(**dict(self) | modes)


def history_path(folder: Path, case: Case) -> Path:
    """Named for all that steers the search, so that a changed case neither reuses nor replaces it."""
    document = Portable.of(case).document
    unread = {"deform", "sweep"} | ({"spectrum"} if document["design"]["goal"] != "spectrum" else set())
    kept = {key: value for key, value in document.items() if key not in unread}
    for table, keys in ("design", {"max_solves"}), ("solve", {"backend", "assembly", "max_memory_gb"}):
        kept[table] = {key: value for key, value in kept[table].items() if key not in keys}
    return folder / f"history-{hashlib.sha256(json_text(kept).encode()).hexdigest()[:12]}.json"


def write_history(path: Path, steps: Sequence[Step]) -> None:
    write_json(path, {"format_version": FORMAT_VERSION, "steps": [asdict(step) for step in steps]})


def read_history(path: Path, names: Sequence[str]) -> list[Step]:
    """The steps so far, none if there is no file. `names` are the free parameters."""
    if not path.exists():
        return []
    text = read_text(path)
    try:
        document = json.loads(text)
        if (version := document["format_version"]) == FORMAT_VERSION:
            steps = [_Record.model_validate(record).step() for record in document["steps"]]
            if steps[0].accepted and all(step.parameters.keys() >= set(names) for step in steps):
                return steps
        elif version > FORMAT_VERSION:
            raise InputError(f"{path} has format {version}, from a newer release. Update qnm-fem.")
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, RecursionError):
        pass
    raise InputError(f"{path} is damaged. Move it away to start the design anew.")
