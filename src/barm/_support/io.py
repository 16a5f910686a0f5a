"""Write files whole or not at all, and turn a parser's failures into one clear error."""

import faulthandler
import gzip
import io
import os
import secrets
import shutil
import signal
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import BinaryIO

from barm._support import memory

TEMPORARY = ".barm-*.tmp"
_MOST_SECONDS = 300
_GZIP = b"\x1f\x8b"


def check_writable(path: Path) -> None:
    """Fail now, before any work is done, if `path` cannot be written later."""
    if path.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder.")
    folder = Path(os.path.realpath(path)).parent
    if not path.exists() and not folder.is_dir():
        raise ValueError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if not os.access(path if path.exists() else folder, os.W_OK):
        raise ValueError(f"Cannot write {path}: permission denied.")


def temporary_beside(path: Path) -> Path:
    return path.with_name(TEMPORARY.replace("*", secrets.token_hex(6)))


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A file that replaces `path` only if the block succeeds."""
    check_writable(path)
    if path.exists() and not path.is_file():  # A device or a pipe cannot be replaced.
        with path.open("wb") as stream:
            yield stream
        return
    with replacing(path) as temporary, temporary.open("x+b") as stream:
        yield stream


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Where to make a file or a folder, which replaces `path` only if the block succeeds."""
    target = Path(os.path.realpath(path))
    temporary, old = temporary_beside(target), temporary_beside(target)
    try:
        yield temporary
        if temporary.is_file():
            with temporary.open("r+b") as stream:
                os.fsync(stream.fileno())
        if target.is_file() and temporary.is_file():
            shutil.copymode(target, temporary)
        elif target.exists():  # Nothing can be renamed onto a folder.
            target.rename(old)
        temporary.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        for stray in filter(Path.exists, (temporary, old)):
            shutil.rmtree(stray, ignore_errors=True) if stray.is_dir() else stray.unlink()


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


def rehearse(read: Callable[[], object]) -> None:
    """Run a parser in a forked child first: on a damaged file, native code can crash or hang.

    Raises `ValueError` if the child does. Where there is no fork, it does nothing.
    """
    if not hasattr(os, "fork"):
        return
    import resource

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # The child uses no other thread.
        child = os.fork()
    if not child:
        try:
            os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
            faulthandler.disable()
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(_MOST_SECONDS)
            memory.cap(share=0.5)
            read()
        except Exception as error:  # The parent will meet it too, and report it.
            os._exit(isinstance(error, MemoryError))
        except BaseException:
            os._exit(1)
        os._exit(0)
    try:
        failed = os.waitpid(child, 0)[1]
    except KeyboardInterrupt:
        os.kill(child, signal.SIGKILL)
        raise
    if failed:
        raise ValueError("it is damaged, or too large for the memory that is free.")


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
