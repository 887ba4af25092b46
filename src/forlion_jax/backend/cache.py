"""JAX's persistent compilation cache."""

import contextlib
import os
import re
import zlib
from pathlib import Path

import jax

from ..base.checks import instance
from ..base.errors import DesignError

_FLAGS = "compilation_cache_dir", "enable_compilation_cache"
_URL = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]+://")
_LARGEST_CHECKED = 2**24  # This is in bytes. This package's entries are far smaller.
_ENABLED: set[str] = set()


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep traced and compiled code on disk, so that a later process starts faster.

    This sets JAX's global cache flags, so it holds for all JAX code in the process. The folder holds code
    that will be run: choose one that only you can write to.

    Args:
        folder: where to keep the code; by default the folder that JAX is already set to use, or else
            `forlion-jax` in the user's cache folder. A URL is passed on to JAX as it is, and then only
            compiled code is kept.

    Returns:
        The cache's folder.

    Example:
        >>> fl.enable_compilation_cache("compiled").name  # doctest: +SKIP
        'compiled'
    """
    from jax.experimental.compilation_cache import compilation_cache
    from platformdirs import user_cache_dir

    if folder is None:
        folder = jax.config.values["jax_compilation_cache_dir"] or user_cache_dir("forlion-jax", False)
    instance("The folder", folder, (str, os.PathLike), "a string or a Path")
    remote = isinstance(folder, str) and bool(_URL.match(folder))
    path = Path(folder) if remote else _writable(Path(folder).expanduser().absolute())
    compilation_cache.set_cache_dir(str(folder if remote else path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # no kernel here takes JAX's 1 s
    compilation_cache.reset_cache()  # JAX looks for its cache once, and may have done so already
    if not remote:
        _drop_truncated_entries(path)
        _ENABLED.add(str(path))
    return path


def _writable(path: Path) -> Path:
    """Make the folder if it is not there and return it, or raise if it cannot be written to."""
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError(0, "it is read-only")
    except OSError as error:
        raise DesignError(
            f"Cannot keep a cache in {path}: {error.strerror}. Choose another folder."
        ) from None
    return path


def _drop_truncated_entries(folder: Path) -> None:
    """Delete the entries that a killed process left unfinished, which JAX warns of and never replaces.

    Only those that have changed since the last call are read. Any that is not in zlib's format is left alone.
    """
    with contextlib.suppress(OSError):
        stamp = folder / "checked"
        since = stamp.stat().st_mtime if stamp.exists() else 0.0
        stamp.touch()
        for entry in folder.glob("*-cache"):
            status = entry.stat()
            if entry.is_file() and status.st_mtime >= since and status.st_size < _LARGEST_CHECKED:
                with contextlib.suppress(zlib.error):
                    (stream := zlib.decompressobj()).decompress(entry.read_bytes())
                    if not stream.eof:
                        entry.unlink()


def own_cache_folder() -> Path | None:
    """Return the folder that `enable_compilation_cache` set, or None if JAX is not set to use it."""
    folder, enabled = (jax.config.values[f"jax_{name}"] for name in _FLAGS)
    return Path(folder) if enabled and folder in _ENABLED else None
