"""Run a sweep. Each finished point is a file of its own, so that any stop loses only the points in hand."""

import json
import logging
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from geometry.errors import InputError, positive
from qnm_fem.parallel.limits import free_gb, usable_cores
from qnm_fem.parallel.mpi import Ranks, world
from qnm_fem.problem.request import whole
from studies.case.keys import at
from studies.case.model import Case
from studies.case.tables.sweep import SweepTable
from studies.runtime.atomic_files import WriteError, prepare_folder, write_json
from studies.sweep.mode_tracking import Follower
from studies.sweep.points import Point, Points
from studies.sweep.pool import Record, Solver, Task, local_solvers, rank_solvers, solved

log = logging.getLogger("studies")

RECORD_VERSION = 1
FINISHED = ("ok", "not converged")
LEAST_WORKER_GB = 0.8
Progress = Callable[[Iterable[Any], str, int], Iterable[Any]]
_ABANDONED_S = 600
"""A partial file this old was left by a kill, and is not in use by another sweep. A choice."""


def read_record(folder: Path, point: Point) -> Record | None:
    """The record of this very input, if it is there and whole."""
    try:
        record = json.loads((folder / "points" / f"{point.key}.json").read_bytes())
        return record if record["format_version"] == RECORD_VERSION and record["key"] == point.key else None
    except (OSError, ValueError, LookupError, TypeError):
        return None


class Sweep(Sequence[dict[str, Any]]):
    """The points of a finished sweep, as in the command's JSON. Each is read from the folder on demand."""

    def __init__(self, points: Points, folder: Path, reused: int) -> None:
        self._points, self.folder = points, folder
        self.reused = reused
        """How many points were there already."""
        # Tables take the units of the first case.
        self.unit, self.length_unit = points.grids[0].unit, points.grids[0].portable.document["length_unit"]
        self.cases = [grid.source for grid in points.grids]
        self.headings = points.headings()
        """Each parameter's name in a table."""

    @property
    def keys(self) -> list[str]:
        """Of each point: the hash of its input."""
        return [point.key for point in self._points]

    @cached_property
    def _branches(self) -> dict[int, list[int]]:
        follower = Follower()
        return {index: follower.branches(self._record(self._points[index])) for index in self._points.tour()}

    def _record(self, point: Point) -> Record:
        return read_record(self.folder, point) or {"status": "failed", "messages": ["Its record is gone."]}

    def __len__(self) -> int:
        return len(self._points)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        point = self._points[index := range(len(self))[index]]
        record, stored = self._record(point), self.folder / "points" / f"{point.key}.h5"
        modes = zip(record.get("modes", []), self._branches[index], strict=False)
        return {
            "case": point.source,
            "parameters": point.parameters,
            **{key: record.get(key) for key in ("status", "messages", "backend", "unknowns", "length_unit")},
            "model": record.get("model"),
            "stopped": record.get("stopped"),
            "series": record.get("series", []),
            "stored": str(stored) if stored.is_file() else None,
            "modes": [mode | {"branch": branch} for mode, branch in modes],
        }


def run_sweep(
    cases: Case | Sequence[Case],
    folder: str | os.PathLike[str],
    vary: Mapping[str, Any] | None = None,
    *,
    workers: int | None = None,
    timeout: float | None = None,
    keep_modes: bool = False,
    progress: Progress = lambda items, what, total: items,
) -> Sweep:
    """Solve each point of each case's [sweep], or of `vary`, that `folder` does not hold yet.

    A point that fails is recorded, and is tried again by the next run. Under MPI all ranks must call this.
    """
    cases = [cases] if isinstance(cases, Case) else list(cases)
    if not cases:
        raise InputError("cases is empty. Give at least one.")
    if vary is not None:
        with at("sweep"):
            table = SweepTable.read({"vary": vary})
        cases = [replace(case, tables={"sweep": table}) for case in cases]
    workers = None if workers is None else whole("workers", workers, 1, 4096)
    timeout = None if timeout is None else positive("timeout", timeout)
    points, folder, ranks = Points(cases), Path(folder), world()
    job = _Job(points, folder.absolute(), timeout, keep_modes, progress)
    pending, reused = ranks.from_first(job.prepare)
    if ranks.size > 1:
        job.on_ranks(pending, ranks)
    else:
        job.on_this_machine(pending, workers)
    return Sweep(points, folder, reused)


@dataclass
class _Job:
    points: Points
    folder: Path
    timeout: float | None
    keep_modes: bool
    progress: Progress

    def prepare(self) -> tuple[list[int], int]:
        """The points to solve, each input once, and the number that are finished."""
        for grid in self.points.grids:
            grid.portable.write_files(self.folder)
            grid.check(self.folder)
        for part in prepare_folder(self.folder / "points").glob(".part-*"):
            with suppress(OSError):
                if time.time() - part.stat().st_mtime > _ABANDONED_S:
                    part.unlink()
        pending: dict[str, int] = {}
        reused = 0
        for index, point in enumerate(self.points):
            record, store = read_record(self.folder, point), self._store(point)
            # What fell short for lack of memory may get further on this run.
            finished = record and record.get("status") in FINISHED and not record.get("starved")
            if finished and (store is None or os.path.isfile(store)):
                reused += 1
            else:
                pending.setdefault(point.key, index)
        if reused:
            log.info("%d of %d points are finished already", reused, len(self.points))
        return list(pending.values()), reused

    def _store(self, point: Point) -> str | None:
        return str(self.folder / "points" / f"{point.key}.h5") if self.keep_modes else None

    def on_this_machine(self, pending: list[int], workers: int | None) -> None:
        """Each worker has a share of the memory. Points that need more are solved last, by fewer workers."""
        cores, free = usable_cores(), free_gb()
        count = workers or max(min(cores, int(free / LEAST_WORKER_GB)), 1)
        while pending:
            count = min(count, len(pending))
            log.info("points to solve: %d; workers: %d, with %.1f GB each", len(pending), count, free / count)
            with local_solvers(count, max(cores // count, 1)) as solvers:
                pending = self._round(pending, solvers, free / count, last=count == 1)
            count = max(count // 2, 1)

    def on_ranks(self, pending: list[int], ranks: Ranks) -> None:
        share = min(ranks.comm.allgather(free_gb() / ranks.neighbours))
        log.info("points to solve: %d; ranks: %d, with %.1f GB each", len(pending), ranks.size, share)
        with rank_solvers(ranks) as solvers:
            if solvers:
                self._round(pending, solvers, share, last=True)

    def _round(self, pending: list[int], solvers: list[Solver], memory_gb: float, last: bool) -> list[int]:
        """Solve and record. Returns the points that lacked memory, unless this round is the last."""
        starved = []
        for task, record in self.progress(
            solved(self._tasks(pending, memory_gb), solvers), "points", len(pending)
        ):
            if record["status"] == "unwritable":
                raise WriteError(record["messages"][0])
            if record.get("starved") and not last:
                starved.append(task["index"])
                continue
            if record["status"] not in FINISHED:
                log.warning("%s %s: %s", task["name"], record["status"], record["messages"][0])
            head = {"format_version": RECORD_VERSION, "key": task["key"], "case": task["document"]}
            write_json(self.folder / "points" / f"{task['key']}.json", head | record)
        return sorted(starved)

    def _tasks(self, pending: list[int], memory_gb: float) -> Iterator[Task]:
        common = {"folder": str(self.folder), "timeout": self.timeout, "memory_gb": memory_gb}
        for index in pending:
            point = self.points[index]
            own = {"index": index, "key": point.key, "name": point.name, "document": point.document}
            yield common | own | {"base": point.base, "store": self._store(point)}
