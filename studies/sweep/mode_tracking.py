"""Keep a few samples of each mode's field in a point's record, and number the branches from them."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np

from geometry.scene.scene import Scene
from geometry.shapes.primitives import Box
from qnm_fem.fields.fem_field import FemField
from qnm_fem.modes.frame import upright_mode
from qnm_fem.modes.mode import Mode
from qnm_fem.modes.probe_points import CLOUD_SIZE, probe_points
from qnm_fem.modes.tracking import UNRELATED, SampledMode, Tracker, points_in_boxes

# The points and the encoding are part of the records' format: new fingerprints are compared with stored ones.
_POINTS_IN_ALL, _LEAST_POINTS_IN_A_BODY = 300, 30
_STORED_TYPE = "<c8"


def fingerprint(mode: Mode) -> str:
    """E at points that move with each body's bounding box, as a unit vector in text."""
    mode = upright_mode(mode)
    scene = mode.resonator.scene
    count = max(_LEAST_POINTS_IN_A_BODY, _POINTS_IN_ALL // len(scene.shapes))
    cloud = probe_points(Scene((Box((2, 2, 2)),)))[:count] / CLOUD_SIZE
    points = points_in_boxes(scene, [cloud] * len(scene.shapes))
    assert isinstance(mode.fields, FemField)
    # The corners of a box may lie beyond the mesh.
    meshed = mode.fields.space.mesh.domain.contains(points)
    values = np.zeros(points.shape, dtype=complex)
    values[meshed] = mode.electric(points[meshed])
    values /= np.linalg.norm(values)
    return base64.b64encode(values.astype(_STORED_TYPE).tobytes()).decode()


class Follower:
    """Numbers the branches. It keeps only the last field of each, so memory does not grow with the points."""

    def __init__(self) -> None:
        self._tracker = Tracker(UNRELATED)

    def branches(self, record: Mapping[str, Any]) -> list[int]:
        """The branch of each mode of the next point. A mode that continues none starts one."""
        modes = []
        for row, text in zip(record.get("modes", []), record.get("fingerprints", []), strict=True):
            field = np.frombuffer(base64.b64decode(text), _STORED_TYPE)
            modes.append(SampledMode(field, complex(*row["energy_ev"]), row["m"]))
        found = self._tracker.step(modes, start_new=True)
        return [found[index] for index in range(len(modes))]
