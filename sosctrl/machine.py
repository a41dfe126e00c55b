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
_MAPPED_AT_START = 500e6  # by the libraries, beyond what they keep resident
_SHARE_OF_MACHINE = 0.75  # of its memory, which leaves some for the system and for other programs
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


def usable_memory() -> float:
    """Bytes that this process may plan with, whatever is free just now."""
    mapped = _ADDRESS_SPACE_RESERVE + _MAPPED_AT_START
    limits = [_SHARE_OF_MACHINE * psutil.virtual_memory().total, _job_limit(), *map(_limit_of, _groups("memory"))]
    return min(*limits, _mapping_limit("RLIMIT_AS") - mapped, _mapping_limit("RLIMIT_DATA") - mapped)


def free_memory() -> float:
    """Bytes that this process can still take."""
    held = psutil.Process().memory_info()
    rooms = [float(psutil.virtual_memory().available), _job_limit() - held.rss, *map(_room_in, _groups("memory"))]
    for name, used in (("RLIMIT_AS", held.vms), ("RLIMIT_DATA", getattr(held, "data", held.rss))):
        rooms.append(_mapping_limit(name) - used - _ADDRESS_SPACE_RESERVE)
    return min(rooms)


def _job_limit() -> float:
    """What Slurm or Dask allows."""
    cpus = min(_setting("SLURM_CPUS_ON_NODE"), os.cpu_count() or 1)
    slurm = min(_setting("SLURM_MEM_PER_NODE"), _setting("SLURM_MEM_PER_CPU") * cpus)
    return min(slurm * 2**20, _dask_limit())


def _mapping_limit(name: str) -> float:
    """A limit on what is mapped, and not on what is resident."""
    if not hasattr(psutil, name):
        return math.inf
    limit = psutil.Process().rlimit(getattr(psutil, name))[0]
    return math.inf if limit == psutil.RLIM_INFINITY else limit


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of all those above it, in either version."""
    yield from (CGROUPS, CGROUPS / controller)
    with suppress(OSError, ValueError):
        for _, controllers, name in (line.split(":", 2) for line in OWN_CGROUPS.read_text().splitlines()):
            if not controllers or controller in controllers.split(","):
                root, path = CGROUPS / controller if controllers else CGROUPS, Path(name.lstrip("/"))
                yield from (root / part for part in (path, *path.parents))


def _limit_of(group: Path) -> float:
    return min(_number(group / "memory.max"), _number(group / "memory.limit_in_bytes"))


def _room_in(group: Path) -> float:
    """The limit less the usage. Cached files count as usage, but are given back on demand."""
    usage = min(_number(group / "memory.current"), _number(group / "memory.usage_in_bytes"))
    cached = 0
    with suppress(OSError, ValueError):
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        cached = sum(int(counts.get(f"total_{key}", counts.get(key, 0))) for key in ("inactive_file", "active_file"))
    return _limit_of(group) - (max(usage - cached, 0) if usage < math.inf else 0)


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
