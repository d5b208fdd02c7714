"""The cores and the memory that this process may use, within a container, a batch job or a ulimit."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

from geometry.errors import InputError

_ROOT = Path("/")
_LEAST_ADDRESS_SPACE_GB = {"scipy": (1.05, 0.09), "slepc": (1.55, 0.23)}
"""What the smallest solve maps, and what each BLAS thread adds to that. Measured on Debian 12, rounded up."""
_CODE_GB = 0.3
"""Of that, the libraries' code, which `ulimit -d` does not count. Measured likewise."""
_BUFFERS_GB = 0.3
"""The three OpenBLAS libraries map this on their first use, and try for ever if they cannot."""


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of all above it, in cgroup v2 and v1."""
    mount = _ROOT / "sys/fs/cgroup"
    for line in _text(_ROOT / "proc/self/cgroup").splitlines():
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            top, group = mount / controller if controllers else mount, Path(name.lstrip("/"))
            # In a container the top folder is the group itself, and the others do not exist.
            yield from (top / part for part in (group, *group.parents))


def _bound_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def usable_cores() -> int:
    """Within a batch job's binding, and the tightest quota."""
    cores = _bound_cores()
    for group in _control_groups("cpu"):
        v1 = [_text(group / f"cpu.cfs_{name}_us") for name in ("quota", "period")]
        quota, period = _text(group / "cpu.max").split() or v1
        if quota.isdigit() and period.isdigit():
            cores = min(cores, round(int(quota) / int(period)))
    return max(cores, 1)


def _address_space_gb() -> float:
    """What `ulimit -v` and `ulimit -d` let this process map."""
    try:
        import resource
    except ImportError:  # Windows
        return math.inf
    limits = (
        (resource.getrlimit(resource.RLIMIT_AS)[0], 0.0),
        (resource.getrlimit(resource.RLIMIT_DATA)[0], _CODE_GB),
    )
    return min((x / 1e9 + more for x, more in limits if x != resource.RLIM_INFINITY), default=math.inf)


def address_space_problem(backend: str) -> str | None:
    """Why a back end cannot start under the ulimit. Its libraries would crash or hang, with no message."""
    cores = _bound_cores()
    asked = os.environ.get("OPENBLAS_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS") or ""
    threads = min(int(asked) or cores, cores) if asked.isdigit() else cores
    base, per_thread = _LEAST_ADDRESS_SPACE_GB[backend]
    if (limit := _address_space_gb()) >= (least := base + per_thread * threads):
        return None
    fewer = ", or set OPENBLAS_NUM_THREADS=1" if threads > 1 else ""
    return (
        f"`ulimit -v` or `ulimit -d` allows {limit:.1f} GB of address space, and the libraries alone "
        f"take {least:.1f} GB. Raise that limit{fewer}"
    )


def check_address_space() -> None:
    if problem := address_space_problem("scipy"):
        raise InputError(f"{problem}.")


def free_gb() -> float:
    """The memory that this process may use in all."""
    import psutil

    own = psutil.Process().memory_info()
    names = "memory.max", "memory.limit_in_bytes"
    texts = [_text(group / name) for group in _control_groups("memory") for name in names]
    free = min([psutil.virtual_memory().available + own.rss, *(int(x) for x in texts if x.isdigit())])
    mapped_unused = (own.vms - own.rss) / 1e9 + _BUFFERS_GB
    return max(min(free / 1e9, _address_space_gb() - mapped_unused), 0.0)
