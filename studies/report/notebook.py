"""What a notebook shows for a resonator and for modes. `qnm_fem.display` finds it as an entry point."""

import io
from html import escape
from typing import Any

from qnm_fem.modes.mode import ModeSet
from qnm_fem.problem.resonator import Resonator
from studies.output.mode_rows import mode_row
from studies.plots.resonator import plot_resonator
from studies.report.tables import table_html
from studies.runtime.terminal import as_table

_DPI = 90


def display(value: Resonator | ModeSet) -> dict[str, Any]:
    """The value by media type."""
    if isinstance(value, Resonator):
        plot_resonator(value).savefig(picture := io.BytesIO(), format="png", dpi=_DPI)
        return {"image/png": picture.getvalue()}
    rows = [
        {"#": number} | mode_row(mode, value.request.unit) | ({"class": mode.label} if mode.label else {})
        for number, mode in enumerate(value)
    ]
    method = getattr(value, "method", "")
    notes = [f"By {method}." if method else f"{value.model} model, {value.unknowns:,} unknowns."]
    notes += ["No QNM was found."] * (not rows) + ["NOT CONVERGED."] * (not value.converged)
    notes += [f"Warning: {warning}" for warning in value.warnings]
    table = table_html(as_table(rows, left=["class"])) if rows else ""
    below = "<br>".join(map(escape, notes))
    return {"text/html": f'{table}<p class="tex2jax_ignore mathjax_ignore">{below}</p>'}
