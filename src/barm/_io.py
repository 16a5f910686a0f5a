"""Write files whole or not at all, and turn a parser's failures into one clear error."""

import os
import secrets
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


def check_writable(path: Path) -> None:
    """Fail now, before any work is done, if `path` cannot be written later."""
    if path.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder.")
    folder = Path(os.path.realpath(path)).parent
    if not path.exists() and not folder.is_dir():
        raise ValueError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if not os.access(path if path.exists() else folder, os.W_OK):
        raise ValueError(f"Cannot write {path}: permission denied.")


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A file that replaces `path` only if the block succeeds."""
    check_writable(path)
    if path.exists() and not path.is_file():  # A device or a pipe cannot be replaced.
        with path.open("wb") as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".barm-{secrets.token_hex(6)}.tmp")
    try:
        with temporary.open("x+b") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Libraries raise anything at all on a damaged file. Name the file and the cause instead."""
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
