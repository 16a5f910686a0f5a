"""Keep compiled kernels between runs. A cache that fails costs a compilation and nothing more."""

import os
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.errors import NumbaError

_HERE = Path(__file__).parent


@cache
def _folder() -> Path | None:
    """It is named after all the kernels' source, since Numba does not follow what they inline."""
    source = zlib.crc32(b"".join(map(Path.read_bytes, sorted(_HERE.glob("*.py")))))
    own = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    for base in filter(None, (numba.config.CACHE_DIR, _HERE / "__pycache__", own)):
        with suppress(OSError, RuntimeError):
            (folder := Path(base, f"barm-{source:08x}").expanduser()).mkdir(
                parents=True, exist_ok=True
            )
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Numba's `njit`, with a cache that mends itself."""
    if not (folder := _folder()):
        return numba.njit(**options)(function)
    config: Any = numba.config
    usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        dispatcher: Any = numba.njit(cache=True, **options)(function)
    finally:
        config.CACHE_DIR = usual
    plain = dispatcher.compile

    def mending(signature: Any) -> Any:
        """The first try may fail to read the cache, and the second to write it."""
        for _ in range(2):
            try:
                return plain(signature)
            except NumbaError:
                raise
            except Exception:  # Reading a damaged file can raise anything.
                for file in Path(dispatcher.stats.cache_path).glob(f"*.{function.__name__}-*"):
                    file.unlink(missing_ok=True)
        return plain(signature)

    dispatcher.compile = mending
    return dispatcher
