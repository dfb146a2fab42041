"""The cores and the memory that this process may use, in a container too."""

import math
import os
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path

_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def machine_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, _core_quota()))


@cache
def _core_quota() -> float:
    quotas = [math.inf]
    for folder in _control_groups("cpu"):
        pair = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        quotas += [pair[0] / pair[1]] if len(pair) == 2 else []
    return min(quotas)


@cache
def machine_memory() -> float:
    """In bytes; infinite where the system does not say."""
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for folder in _control_groups("memory"):
        limits += _numbers(folder / "memory.max", folder / "memory.limit_in_bytes")
    if sys.platform != "win32":
        import resource

        allowed = resource.getrlimit(resource.RLIMIT_AS)[0]  # as `ulimit -v` sets it
        limits += [allowed] * (allowed != resource.RLIM_INFINITY)
    return min(limits)


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those around it, in both versions of Linux's layout."""
    lines = [line.split(":", 2) for line in _text(_MEMBERSHIP).splitlines()]
    own = [Path(line[2].lstrip("/")) for line in lines if len(line) == 3 and line[1] in ("", controller, "cpu,cpuacct")]
    for group in [Path(), *own]:
        for level in group, *group.parents:
            yield from (_GROUPS / level, _GROUPS / controller / level)


def _numbers(*paths: Path) -> list[int]:
    """Those that set a limit: not "max" or −1."""
    return [int(word) for path in paths for word in _text(path).split() if word.isdigit() and int(word)]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
