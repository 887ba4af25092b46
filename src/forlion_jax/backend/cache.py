"""JAX's persistent compilation cache."""

import os
from pathlib import Path

import jax

from ..base.checks import instance
from ..base.errors import DesignError

_FLAGS = "compilation_cache_dir", "enable_compilation_cache"
_ENABLED: set[str] = set()


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep traced and compiled code on disk, so that a later process starts faster, and return the folder.

    This sets JAX's global cache flags, so it holds for all JAX code in the process. The folder holds code
    that will be run: choose one that only you can write to.

    Args:
        folder: by default the one that JAX is already set to use, or else `forlion-jax` in the user's cache
            folder.
    """
    from jax.experimental.compilation_cache import compilation_cache
    from platformdirs import user_cache_dir

    if folder is None:
        folder = jax.config.values["jax_compilation_cache_dir"] or user_cache_dir("forlion-jax", False)
    instance("The folder", folder, (str, os.PathLike), "a string or a Path")
    path = Path(folder).expanduser().absolute()
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError(0, "it is read-only")
    except OSError as error:
        raise DesignError(
            f"Cannot keep a cache in {path}: {error.strerror}. Choose another folder."
        ) from None
    compilation_cache.set_cache_dir(str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # no kernel here takes JAX's 1 s
    compilation_cache.reset_cache()  # JAX looks for its cache once, and may have done so already
    _ENABLED.add(str(path))
    return path


def own_cache_folder() -> Path | None:
    """The one that `enable_compilation_cache` gave, if JAX is still set to use it."""
    folder, enabled = (jax.config.values[f"jax_{name}"] for name in _FLAGS)
    return Path(folder) if enabled and folder in _ENABLED else None
