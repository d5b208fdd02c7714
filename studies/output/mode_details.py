"""What is said of a mode beyond its frequency. It costs time, and must never hold up a result."""

import logging
import math
import time
from collections.abc import Sequence
from typing import Any

from qnm_fem.modes.mode import Mode
from studies.output.mode_rows import mode_json

log = logging.getLogger("studies")

_NO_EXTRAS = {"multipole": None, "mode_volume": None, "hot_spot": None}


def _facts(mode: Mode) -> dict[str, Any]:
    return mode_json(mode) | {
        "q_error": mode.q_error,
        "q_at_least": mode.q_at_least,
        "material_error": mode.material_error,
        "symmetry": mode.label,
        "residual": mode.residual,
        **({"bloch": mode.bloch} if mode.bloch else {}),
        **({"bound": mode.bound or None} if mode.bloch or mode.symmetry.ky else {}),
    }


def mode_details(mode: Mode) -> dict[str, Any]:
    """A computed QNM's JSON. The volume is that for a dipole at `hot_spot`."""
    from qnm_fem.fields.multipoles import multipole_label

    extras = {"multipole": multipole_label(mode), "mode_volume": mode.volume(), "hot_spot": mode.hot_spot}
    return _facts(mode) | extras


def details_within(modes: Sequence[Mode], seconds: float = math.inf) -> tuple[list[dict[str, Any]], bool]:
    """`mode_details` of each mode, and whether Ctrl-C came. After that or the time, the extras are null."""
    details, end, interrupted = [], time.monotonic() + seconds, False
    try:
        for mode in modes:
            if time.monotonic() >= end:
                break
            details.append(mode_details(mode))
    except KeyboardInterrupt:
        interrupted = True
    if rest := modes[len(details) :]:
        log.warning(
            "To save time, %d modes have no mode volume and no multipole. `qnm-fem solve DIR/modes.h5` gives "
            "them from a result that was saved with --out DIR.",
            len(rest),
        )
    return details + [_facts(mode) | _NO_EXTRAS for mode in rest], interrupted
