"""A process that solves one point after another: a line of JSON in, and a line of JSON out."""

import json
import os
import queue
import signal
import sys
import threading
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from geometry.errors import QnmError
from qnm_fem import find_modes
from studies.case.files.reader import parse_case
from studies.case.model import in_file
from studies.output.mode_details import mode_details
from studies.runtime.atomic_files import WriteError, json_text, results_apart
from studies.sweep.mode_tracking import fingerprint


def solve_point(task: dict[str, Any]) -> dict[str, Any]:
    start = time.perf_counter()
    case = parse_case(task["document"], folder=task["folder"], source=task["name"])
    request, resonator = case.request, case.resonator
    if task.get("base"):
        resonator = resonator.changed_from(parse_case(task["base"], folder=task["folder"]).resonator)
    budget = replace(request.numerics, max_memory_gb=request.numerics.max_memory_gb or task["memory_gb"])
    with in_file(case.source):
        modes = find_modes(resonator, request, numerics=budget)
    modes = replace(modes, request=replace(modes.request, numerics=request.numerics))
    if task["store"]:
        from studies.storage.modes_h5 import save_modes

        save_modes(Path(task["store"]), modes, case)
    return {
        "status": "ok" if modes.converged else "not converged",
        "messages": modes.warnings,
        "stopped": modes.stopped or None,
        "series": [asdict(series) for series in modes.series],
        "backend": modes.backend,
        "model": modes.model,
        "unknowns": modes.unknowns,
        "length_unit": case.resonator.length_unit,
        "modes": [mode_details(mode) for mode in modes],
        "fingerprints": [fingerprint(mode) for mode in modes],
        "seconds": time.perf_counter() - start,
    }


def _answer(task: dict[str, Any]) -> dict[str, Any]:
    try:
        return solve_point(task)
    except WriteError as error:
        return {"status": "unwritable", "messages": [str(error)]}
    except MemoryError as error:
        return {"status": "failed", "messages": [str(error) or "Memory ran out."], "stopped": "memory"}
    except QnmError as error:
        return {"status": "failed", "messages": [str(error).removeprefix(f"{task['name']}: ")]}


def _listen(tasks: queue.Queue[str]) -> None:
    for line in sys.stdin:
        tasks.put(line)
    # The sweep is over, or was killed. Nobody waits for the point in hand.
    os._exit(0)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    results_apart()
    tasks: queue.Queue[str] = queue.Queue()
    threading.Thread(target=_listen, args=(tasks,), daemon=True).start()
    while True:
        task = json.loads(tasks.get())
        record = _answer(task)
        # Each message about a lack of memory names the key that lifts the limit.
        short = record.get("stopped") == "memory" or any(
            "max_memory_gb" in message for message in record["messages"]
        )
        record["starved"] = short and "max_memory_gb" not in task["document"]["solve"]
        print(json_text(record), flush=True)


if __name__ == "__main__":
    main()
