"""The history of a design, as rows and as a figure."""

from pathlib import Path
from typing import Any

from matplotlib.ticker import MaxNLocator

from pt_core import DesignResult
from studies.output.mode_rows import parameter_heading
from studies.plots.style import FULL_WAVE, figure, label


def history_rows(result: DesignResult, unit: str) -> list[dict[str, Any]]:
    """A row for each full solve. `unit` is that of lengths."""
    return [
        {"solve": number}
        | {parameter_heading(name, unit): x for name, x in step.parameters.items()}
        | {"cost": step.cost, "predicted cost": step.predicted_cost}
        | {"accepted": step.accepted, "isolation": step.isolation}
        for number, step in enumerate(result.history, start=1)
    ]


def plot_history(path: Path, result: DesignResult) -> None:
    steps, solves = result.history, range(1, result.full_solves + 1)
    with figure(path, 1, 2) as (_, (costs, places)):
        costs.plot(solves, [step.cost for step in steps], label="full solve", **FULL_WAVE)
        costs.plot(
            solves, [step.predicted_cost for step in steps], "x", label=f"predicted by {result.method}"
        )
        if all(step.cost is None or step.cost > 0 for step in steps):
            costs.set_yscale("log")
        costs.set_ylabel("cost")
        for name in result.parameters:
            places.plot(solves, [step.parameters[name] for step in steps], "o-", label=label(name))
        places.set_ylabel("parameter")
        for axes in (costs, places):
            axes.set_xlabel("full solve")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            axes.legend()
