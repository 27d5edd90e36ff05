"""How many CPUs this process can keep busy."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def usable_cpus() -> int:
    """Those that it may run on, or fewer under a container's quota, past which Linux stalls every thread."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *map(math.ceil, _quotas())])


def _quotas() -> Iterator[float]:
    """In CPUs, of this process's control group and of those above it. A container sees its own group as the top."""
    try:
        memberships = os.fsdecode(_MEMBERSHIPS.read_bytes()).splitlines()
    except OSError:
        return
    for membership in memberships:
        controllers, _, group = membership.partition(":")[2].partition(":")
        if not controllers:  # version 2
            top, files = _GROUPS, ["cpu.max"]
        elif "cpu" in controllers.split(","):
            top, files = _GROUPS / "cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        own = PurePosixPath(group.lstrip("/"))
        for folder in (own, *own.parents):
            # A group with no quota has "max" or -1 for it.
            with contextlib.suppress(OSError, ValueError):
                quota, period = (int(word) for file in files for word in (top / folder / file).read_text().split())
                if quota > 0 < period:
                    yield quota / period
