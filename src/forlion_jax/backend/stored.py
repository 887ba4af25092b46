"""A disk cache of traced kernels. JAX's cache spares a later process the compiling, and this the tracing."""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import sys
import time
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.export

from .cache import own_cache_folder
from .settings import platform
from .traces.jaxprs import equations

# The code of these is known by their versions. Any other could have changed since a kernel was stored.
_KNOWN = ("builtins", "copyreg", "functools", "numpy", "jax", "equinox", "forlion_jax")
_VERSIONED = ("numpy", "jax", "jaxlib", "equinox", "optax", "jaxopt", "diffrax", "lineax", "optimistix")
_IMPORTED = time.time()


def stored(function: Callable[..., Any], identity: Any) -> Callable[..., Any]:
    """Wrap a function of arrays so that its trace is read from the disk cache, or else written to it.

    What the function computes must follow from `identity` and the types of the arrays.
    """

    @functools.wraps(function)
    def from_disk(*arrays: Any) -> Any:
        """Call the stored trace, or the function itself if it cannot be stored."""
        if (folder := own_cache_folder()) is None or platform() not in ("cpu", jax.default_backend()):
            return function(*arrays)
        kinds = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=jax.typeof(a).weak_type) for a in arrays]
        if (name := _name(identity, repr(kinds))) is None:
            return function(*arrays)
        path, jitted = folder / "traced" / name, jax.jit(function)
        return (_read(path) or _written(path, jitted, kinds) or jitted)(*arrays)

    return from_disk


def name_of(function: Any) -> tuple[Any, ...]:
    """Return what identifies a function: its place, its bytecode, its closure's values and its defaults."""
    place = (
        function.__module__,
        function.__qualname__,
        function.__code__.co_firstlineno,
        function.__code__.co_code,
    )
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return place, cells, function.__defaults__, function.__kwdefaults__


def _read(path: Path) -> Callable[..., Any] | None:
    """Return the function that is stored at `path`, or None if the file is missing or fails its checksum."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    if hashlib.sha256(content[32:]).digest() != content[:32]:
        return None
    structure, code = pickle.loads(content[32:])
    call = jax.export.deserialize(code).call
    return lambda *arrays: structure.unflatten(call(*arrays))


def _written(path: Path, jitted: Any, kinds: list[Any]) -> Callable[..., Any] | None:
    """Export a jitted function to `path`, and return it as read back, or None if it cannot be stored.

    It is read back so that this process compiles just what a later one will ask JAX's cache for.
    """
    traced = jitted.trace(*kinds)
    structure = jax.tree.structure(traced.out_info)
    if not _of_tuples(structure) or any(
        "callback" in e.primitive.name for e in equations(traced.jaxpr.jaxpr)
    ):
        return None
    flat = jax.jit(lambda *arrays: jax.tree.leaves(jitted(*arrays)))
    with contextlib.suppress(OSError, ValueError, NotImplementedError, KeyError):  # not all can be exported
        exported = jax.export.export(flat, platforms=["cpu"] if platform() == "cpu" else None)(*kinds)
        content = pickle.dumps((structure, exported.serialize()))
        path.parent.mkdir(exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_bytes(hashlib.sha256(content).digest() + content)
        partial.replace(path)
    return _read(path)


def _of_tuples(structure: Any) -> bool:
    """Return whether every node of a pytree is a tuple. Any other could hold one of the user's functions."""
    node = structure.node_data()
    return node is None or (issubclass(node[0], tuple) and all(map(_of_tuples, structure.children())))


def _name(*parts: Any) -> str | None:
    """Return a file name that hashes these parts, with the code, the platform and JAX's flags.

    The result is None if some part has no name that would hold in another process.
    """
    if (code := _code()) is None:
        return None
    pickler = _Pickler(file := io.BytesIO())
    pickler.fast = True  # equal values then give the same bytes, whether or not they are one object
    try:
        pickler.dump((code, platform(), repr(sorted(jax.config.values.items())), parts))
    except (pickle.PicklingError, TypeError, ValueError, AttributeError, RecursionError):
        return None
    return hashlib.sha256(file.getvalue()).hexdigest()


class _Pickler(pickle.Pickler):
    """A pickler whose bytes serve only to name a value, and are never loaded."""

    def reducer_override(self, value: Any) -> Any:
        """Describe tree structures and functions by their contents, and refuse code of unknown origin."""
        if isinstance(value, jax.tree_util.PyTreeDef):
            return tuple, ((value.node_data(), value.children(), value.num_leaves),)
        if isinstance(digest := getattr(value, "digest", None), bytes):  # one of the user's functions
            return tuple, ((type(value), digest),)
        owner = value if callable(value) and hasattr(value, "__qualname__") else type(value)
        if str(owner.__module__).partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError
        if isinstance(value, types.FunctionType):
            return tuple, (name_of(value),)
        return NotImplemented


@functools.cache
def _code() -> bytes | None:
    """Return a hash of this package's source and the libraries' versions.

    The result is None if the files on disk may not be the code that is running.
    """
    from importlib.metadata import PackageNotFoundError, version

    digest, paths = hashlib.sha256(sys.version.encode()), sorted(Path(__file__).parents[1].rglob("*.py"))
    if not paths or max(path.stat().st_mtime for path in paths) > _IMPORTED:
        return None
    for name in _VERSIONED:
        with contextlib.suppress(PackageNotFoundError):
            digest.update(str(getattr(sys.modules.get(name), "__version__", None) or version(name)).encode())
    for path in paths:
        digest.update(path.read_bytes())
    return digest.digest()
