"""Refuse an allocation that cannot succeed, before it is made."""

import sys
from pathlib import Path

import psutil

_ALWAYS_FITS = 32 * 2**20
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> float:
    """Bytes this process can still take, under the machine's, its container's and its own limit."""
    used = psutil.Process().memory_info()
    room = [psutil.virtual_memory().available]
    for name in _CGROUP_LIMITS:
        try:
            room.append(int(Path(name).read_text()) - used.rss)
        except (OSError, ValueError):  # No such controller, or "max".
            continue
    if sys.platform == "linux":
        import resource

        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                room.append(limit - taken)
    return max(min(room), 0)


def cap(share: float) -> None:
    """Make allocations beyond this share of the free memory fail, for the rest of the process."""
    if sys.platform == "linux":
        import resource

        limit = int(psutil.Process().memory_info().vms + share * available())
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))


def _fits(doubles: float) -> bool:
    return 8 * doubles <= _ALWAYS_FITS or 8 * doubles <= available()


def require(doubles: float, what: str, advice: str) -> None:
    """Raise `MemoryError` unless `doubles` more float64 values fit."""
    if not _fits(doubles):
        raise MemoryError(
            f"{what} needs about {_size(8 * doubles)} of memory, "
            f"but only {_size(available())} is free. {advice}"
        )


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"
