"""Open files, and turn the failures of the libraries that parse them into one clear error."""

import errno
import faulthandler
import gzip
import io
import os
import signal
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import BinaryIO

from barm._support import memory

_MOST_SECONDS = 300
_GZIP = b"\x1f\x8b"


def is_same(path: Path | None, other: Path | None) -> bool:
    return bool(path and other and path.exists() and path.samefile(other))


def is_packed(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(2) == _GZIP


def unpacked(path: Path, expansion: float = 1, advice: str = "") -> io.BytesIO:
    """A file's contents, gzipped or not, if `expansion` times their size fits in memory."""
    data = io.BytesIO()
    with path.open("rb") as raw:
        packed = raw.peek(2)[:2] == _GZIP
        stream = gzip.GzipFile(fileobj=raw) if packed else raw
        while True:
            with parsing(path, "gzip file") if packed else nullcontext():
                if not data.write(stream.read(2**24)):
                    data.seek(0)
                    return data
            size = max(data.tell(), path.stat().st_size)
            memory.require(expansion * size / 8, f"Reading {path}", advice)


def opened(path: Path) -> BinaryIO:
    """A stream of a file's contents in which a parser can seek, even if the file is gzipped."""
    return unpacked(path, 2) if is_packed(path) else path.open("rb")


def _in_child(work: Callable[[], object]) -> tuple[int, str]:
    """The status of a forked child that did the work, and the text of any error that it met."""
    import resource

    source, sink = os.pipe()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # The child uses no other thread.
        child = os.fork()
    if not child:
        status = 1
        try:
            os.dup2(null := os.open(os.devnull, os.O_WRONLY), 1)
            os.dup2(null, 2)
            faulthandler.disable()
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            work()
            status = 0
        except Exception as error:
            os.write(sink, (str(error) or type(error).__name__).encode(errors="replace")[:4000])
            status = isinstance(error, MemoryError)
        finally:
            os._exit(status)
    os.close(sink)
    with os.fdopen(source, "rb") as stream:
        try:
            return os.waitpid(child, 0)[1], stream.read().decode(errors="replace")
        except KeyboardInterrupt:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
            raise


def rehearse(read: Callable[[], object]) -> None:
    """Run a parser in a forked child first: on a damaged file, native code can crash or hang.

    Raises `ValueError` if the child does. The caller will meet any ordinary error itself.
    """

    def limited() -> None:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(_MOST_SECONDS)
        memory.cap(share=0.5)
        read()

    if hasattr(os, "fork") and _in_child(limited)[0]:
        raise ValueError("it is damaged, or too large for the memory that is free.")


def apart(write: Callable[[], object]) -> None:
    """Run a writer in a forked child, if its native code can crash once a write has failed."""
    if not hasattr(os, "fork"):
        write()
    elif any(outcome := _in_child(write)):
        raise OSError(errno.EIO, outcome[1] or "The library that writes it crashed")


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Libraries raise anything at all on a damaged file. Name the file and the cause instead."""
    if not (path.is_fifo() or path.is_dir()):
        path.open("rb").close()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (ImportError, KeyboardInterrupt, SystemExit):
        raise
    except MemoryError as error:
        raise MemoryError(f"{path} is too large to read, or damaged: {error}") from error
    except BaseException as error:  # A panic in a Rust library is no `Exception`.
        raise ValueError(f"{path} is not a readable {kind}: {error}") from error
