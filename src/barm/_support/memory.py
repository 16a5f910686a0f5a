"""Refuse an allocation that cannot succeed, before it is made."""

import ctypes
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

_ALWAYS_FITS = 32 * 2**20
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# Under versions 2 and 1: the folder, the limit, the use, and the cache that can be given back.
_CONTROLLERS = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}
# By glibc's numbers for them: the free bytes that it keeps, and the size beyond which an array gets
# pages of its own. The second is the most that it allows.
_REUSING, _USUAL = {-1: 2**26, -3: 2**25}, 2**17


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _cgroup_room(own: int) -> Iterator[int]:
    """What is left under the limit of this process's control group, and of each one above it."""
    lines = (line.split(":", 2) for line in _read(_MEMBERSHIP).splitlines())
    groups = {name: line[-1] for line in lines for name in line[1].split(",")}
    for controller, (limit, usage, cache) in _CONTROLLERS.items():
        group = Path(groups.get(controller, "").lstrip("/"))
        for folder in (_CGROUPS / controller / part for part in (group, *group.parents)):
            if (most := _read(folder / limit)).isdigit():
                spare = re.search(rf"^{cache} (\d+)", _read(folder / "memory.stat"), re.MULTILINE)
                used = int(_read(folder / usage) or own)
                yield int(most) - used + (int(spare[1]) if spare else 0)


def available() -> float:
    """Bytes this process can still take, under the machine's, its container's and its own limit."""
    used = psutil.Process().memory_info()
    room = [psutil.virtual_memory().available, *_cgroup_room(used.rss)]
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


def fits(doubles: float) -> bool:
    return 8 * doubles <= _ALWAYS_FITS or 8 * doubles <= available()


def require(doubles: float, what: str, advice: str) -> None:
    """Raise `MemoryError` unless `doubles` more float64 values fit."""
    if not fits(doubles):
        raise MemoryError(
            f"{what} needs about {_size(8 * doubles)} of memory, "
            f"but only {_size(available())} is free. {advice}"
        )


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


@contextmanager
def reusing() -> Iterator[None]:
    """Keep freed memory at hand meanwhile, in a process that is set to give it back at once.

    Dask's workers are set so. Fetching fresh pages for every array would nearly double their time.
    """
    setting = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    library = ctypes.CDLL(None) if setting.isdigit() and sys.platform == "linux" else None
    if library is None or not hasattr(library, "malloc_trim"):
        yield
        return
    for option, value in _REUSING.items():
        library.mallopt(option, value)
    try:
        yield
    finally:
        for option, usual in zip(_REUSING, (int(setting), _USUAL), strict=True):
            library.mallopt(option, usual)
        library.malloc_trim(0)
