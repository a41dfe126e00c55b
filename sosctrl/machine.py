"""The memory and the cores that this process may really use: in a container, a Slurm job or a Dask worker too."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_ADDRESS_SPACE_RESERVE = 300e6  # for the stacks and buffers that threads and BLAS map once work begins
_DASK_SHARE = 0.8  # of a worker's limit, at which Dask pauses it


def cores() -> int:
    counts: list[float] = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    counts.append(_setting("SLURM_CPUS_PER_TASK"))
    for group in _groups("cpu"):
        with suppress(OSError, ValueError):
            quota, period = (group / "cpu.max").read_text().split()
            counts.append(int(quota) / int(period))
        quota_us, period_us = _number(group / "cpu.cfs_quota_us"), _number(group / "cpu.cfs_period_us")
        counts.append(quota_us / period_us if 0 < quota_us < math.inf and 0 < period_us < math.inf else math.inf)
    return max(1, math.ceil(min(counts)))


def requested_threads() -> int:
    """What the environment asks of BLAS, or else every core."""
    return int(min(cores(), *map(_setting, THREAD_SETTINGS)))


def free_memory() -> float:
    """Bytes that this process can still take."""
    held = psutil.Process().memory_info()
    rooms = [float(psutil.virtual_memory().available), *map(_room_in, _groups("memory"))]
    slurm = min(
        _setting("SLURM_MEM_PER_NODE"),
        _setting("SLURM_MEM_PER_CPU") * min(_setting("SLURM_CPUS_ON_NODE"), os.cpu_count() or 1),
    )
    rooms += [slurm * 2**20 - held.rss, _dask_limit() - held.rss]
    for name, used in (("RLIMIT_AS", held.vms), ("RLIMIT_DATA", getattr(held, "data", held.rss))):
        if hasattr(psutil, name):  # these limit what is mapped, and not what is resident
            limit = psutil.Process().rlimit(getattr(psutil, name))[0]
            rooms.append(math.inf if limit == psutil.RLIM_INFINITY else limit - used - _ADDRESS_SPACE_RESERVE)
    return min(rooms)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of all those above it, in either version."""
    yield from (CGROUPS, CGROUPS / controller)
    with suppress(OSError, ValueError):
        for _, controllers, name in (line.split(":", 2) for line in OWN_CGROUPS.read_text().splitlines()):
            if not controllers or controller in controllers.split(","):
                root, path = CGROUPS / controller if controllers else CGROUPS, Path(name.lstrip("/"))
                yield from (root / part for part in (path, *path.parents))


def _room_in(group: Path) -> float:
    """The limit less the usage. Cached files count as usage, but are given back on demand."""
    limit = min(_number(group / "memory.max"), _number(group / "memory.limit_in_bytes"))
    usage = min(_number(group / "memory.current"), _number(group / "memory.usage_in_bytes"))
    cached = 0
    with suppress(OSError, ValueError):
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        cached = sum(int(counts.get(f"total_{key}", counts.get(key, 0))) for key in ("inactive_file", "active_file"))
    return limit - (max(usage - cached, 0) if usage < math.inf else 0)


def _dask_limit() -> float:
    if "distributed" in sys.modules:
        with suppress(ValueError, AttributeError):  # this is no worker
            return _DASK_SHARE * (sys.modules["distributed"].get_worker().memory_manager.memory_limit or math.inf)
    return math.inf


def _number(path: Path) -> float:
    try:
        return float(path.read_text())
    except (OSError, ValueError):
        return math.inf


def _setting(name: str) -> float:
    value = os.environ.get(name, "").split(",")[0].strip()
    return int(value) if value.isdecimal() and int(value) > 0 else math.inf
