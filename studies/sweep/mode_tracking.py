"""Tell which mode of one point continues which of the point before, from a few samples of their fields."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np

from geometry.arrays import ComplexArray
from geometry.scene.scene import Scene
from geometry.shapes.primitives import Box
from qnm_fem.fields.fem_field import FemField
from qnm_fem.modes.mode import Mode
from qnm_fem.modes.probe_points import probe_points

LEAST_OVERLAP = 0.4
LEAST_OVERLAP_AFTER_GAP = 0.7


def fingerprint(mode: Mode) -> str:
    """E at points that move with each body's bounding box, as a unit vector in text."""
    shapes = mode.resonator.scene.shapes
    cloud = probe_points(Scene((Box((2, 2, 2)),)))[: max(30, 300 // len(shapes))] / 1.1
    points = np.vstack([shape.center + cloud * shape.half_size for shape in shapes])
    assert isinstance(mode.fields, FemField)
    # The corners of a box may lie beyond the mesh.
    meshed = mode.fields.space.mesh.domain.contains(points)
    values = np.zeros(points.shape, dtype=complex)
    values[meshed] = mode.electric(points[meshed])
    return base64.b64encode((values / np.linalg.norm(values)).astype("<c8").tobytes()).decode()


class Follower:
    """Numbers the branches. It keeps only the last field of each, so memory does not grow with the points."""

    def __init__(self) -> None:
        self._last: list[tuple[ComplexArray, complex, int | None]] = []
        self._present: list[int] = []

    def branches(self, record: Mapping[str, Any]) -> list[int]:
        """The branch of each mode of the next point. A mode that continues none starts one."""
        new = [
            (np.frombuffer(base64.b64decode(text), "<c8"), complex(*mode["energy_ev"]), mode["m"])
            for mode, text in zip(record.get("modes", []), record.get("fingerprints", []), strict=True)
        ]
        found: dict[int, int] = {}
        for candidates, least in (
            (self._present, LEAST_OVERLAP),
            (range(len(self._last)), LEAST_OVERLAP_AFTER_GAP),
        ):
            rest = [j for j in range(len(new)) if j not in found]
            free = [i for i in candidates if i not in found.values()]
            found |= self._matched(free, {j: new[j] for j in rest}, least)
        for j, mode in enumerate(new):
            branch = found.setdefault(j, len(self._last))
            self._last[branch : branch + 1] = [mode]
        self._present = list(found.values()) or self._present
        return [found[j] for j in range(len(new))]

    def _matched(self, old: list[int], new: Mapping[int, Any], least: float) -> dict[int, int]:
        from scipy.optimize import linear_sum_assignment

        from pt_core.reference.mode_tracking import overlaps

        old = [i for i in old if any(len(self._last[i][0]) == len(mode[0]) for mode in new.values())]
        if not old:
            return {}
        fields, energies, orders = zip(*(self._last[i] for i in old), strict=True)
        scores = overlaps(np.array(fields), np.array(energies), np.array([mode[0] for mode in new.values()]))
        scores *= [[m == mode[2] or None in (m, mode[2]) for mode in new.values()] for m in orders]
        pairs = zip(*linear_sum_assignment(-scores), strict=True)
        return {list(new)[j]: old[i] for i, j in pairs if scores[i, j] >= least}
