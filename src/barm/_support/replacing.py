"""Replace a file or a folder whole or not at all, and only once the new one has been checked."""

import ctypes
import errno
import os
import platform
import re
import secrets
import shutil
import sys
import threading
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

# Reads a new file back, and raises `ValueError` if it does not hold what it should.
Check = Callable[[Path], None]

# A command sets this on Ctrl-C. If a library swallows the exception, nothing is replaced either.
interrupted = threading.Event()
TEMPORARY = ".barm-*.tmp"
# A temporary file's name says which machine and which process made it.
_MACHINE = f"{zlib.crc32(platform.node().encode()):08x}"
_OWNED = re.compile(rf"\.barm-{_MACHINE}-(\d+)-\w+\.tmp")
# With fewer bytes free, a write that failed is put down to a full disk.
_FULL = 2**20
# Linux's numbers for the working folder, and for swapping two names.
_HERE, _EXCHANGE = -100, 2


def check_writable(path: Path) -> None:
    """Fail now, before any work is done, if `path` cannot be written later."""
    if path.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder.")
    folder = Path(os.path.realpath(path)).parent
    if not path.exists() and not folder.is_dir():
        raise ValueError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    needed = [folder, path] if path.is_file() else [path if path.exists() else folder]
    if not all(os.access(each, os.W_OK) for each in needed):
        raise ValueError(f"Cannot write {path}: permission denied.")


def temporary_beside(path: Path, *, precious: bool = False) -> Path:
    """If this process dies, a later one removes the file, unless it is `precious`."""
    owner = "kept" if precious else f"{_MACHINE}-{os.getpid()}"
    return path.with_name(TEMPORARY.replace("*", f"{owner}-{secrets.token_hex(6)}"))


def remove(path: Path) -> None:
    with suppress(OSError):
        shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()


def tidy(folder: Path) -> list[Path]:
    """Remove what runs that died here left behind. Returns the leftovers that are not known."""
    unknown = []
    for path in folder.glob(TEMPORARY):
        if not (owned := _OWNED.fullmatch(path.name)):
            unknown.append(path)
        elif int(owned[1]) != os.getpid():
            import psutil

            if not psutil.pid_exists(int(owned[1])):
                remove(path)
    return unknown


@contextmanager
def atomic(path: Path, check: Check | None = None) -> Iterator[BinaryIO]:
    """A file that replaces `path` only if the block and the `check` succeed."""
    check_writable(path)
    if path.exists() and not path.is_file():  # A device or a pipe cannot be replaced.
        with path.open("wb") as stream:
            yield stream
        return
    with replacing(path, check) as temporary, temporary.open("x+b") as stream:
        yield stream


@contextmanager
def replacing(
    path: Path, check: Check | None = None, sidecars: Sequence[str] = ()
) -> Iterator[Path]:
    """Where to make a file or a folder, which replaces `path` on the same conditions.

    With `sidecars`, it has its final name already, and the files that are made beside it go with
    it. Old files that have its name and one of those endings are removed.
    """
    target = Path(os.path.realpath(path))
    tidy(target.parent)
    new = temporary = temporary_beside(target)
    try:
        if sidecars:
            (new := temporary / target.name).parent.mkdir()
        yield new
        if check:
            _checked(check, new, path)
        if interrupted.is_set():
            raise KeyboardInterrupt
        _put(new, target)
        for ending in sidecars:
            remove(target.with_name(target.name + ending))
        for beside in temporary.iterdir() if sidecars else ():
            _put(beside, target.with_name(beside.name))
    except Exception as error:
        if number := _lack_of_room(temporary):
            raise OSError(number, os.strerror(number), str(path)) from error
        if isinstance(error, OSError):
            raise OSError(error.errno, error.strerror or str(error), str(path)) from error
        raise
    finally:
        remove(temporary)


def _checked(check: Check, temporary: Path, path: Path) -> None:
    try:
        check(temporary)
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # A parser may raise anything on a file that was badly written.
        found = str(error).replace(str(temporary), "it").rstrip(".")
        raise ValueError(
            f"{path} was not written, because it was wrong when it was read back: {found}. The "
            "input and any old output are as they were. Try another format for the output."
        ) from error


def _lack_of_room(temporary: Path) -> int:
    """The number of that error, if it is the cause. Libraries report it in all sorts of ways."""
    with suppress(OSError, ImportError):
        if shutil.disk_usage(temporary.parent).free < _FULL:
            return errno.ENOSPC
        import resource

        limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
        if limit >= 0 and any(
            p.stat().st_size >= limit for p in (temporary, *temporary.rglob("*"))
        ):
            return errno.EFBIG
    return 0


def _put(temporary: Path, target: Path) -> None:
    if temporary.is_file():
        with temporary.open("r+b") as stream:
            os.fsync(stream.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
    if not (target.is_dir() or (target.exists() and temporary.is_dir())):
        temporary.replace(target)
    elif not _swapped(temporary, target):  # Nothing can be renamed onto a folder.
        target.rename(old := temporary_beside(target, precious=True))
        try:
            temporary.rename(target)
        finally:
            remove(old) if target.exists() else old.rename(target)


def _swapped(first: Path, second: Path) -> bool:
    """Swap two names in one step, where the system can."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    return bool(swap and not swap(_HERE, bytes(first), _HERE, bytes(second), _EXCHANGE))
