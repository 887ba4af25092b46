"""Scoring a design of the user's own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..criteria.determinant import DOptimality
from ..errors import DesignError, finite_array, instance, listing
from ..models.base import Model
from ..models.information import PointInformation, in_blocks
from ..models.tracing import as_floats
from ..parameters.align import align
from ..parameters.draws import Draws
from ..parameters.names import column_order, named_values
from ..parameters.prior import Prior, Rules
from ..runtime import entry_point
from ..solver.loop import certify
from ..solver.search import Search
from ..solver.start import estimates_all
from ..space.region import Space
from ..space.rows import columns_for
from .problem import TOL, Problem
from .results import Design, ExactDesign, measured

_PRIOR_NODES = 2**17


@entry_point
def evaluate(
    model: Model,
    space: Space,
    theta: Any,
    points: Any,
    weights: Any,
    *,
    criterion: str = "D",
    robust: str = "expected",
) -> Design:
    """A `Design` with the given points, in the given order, and its determinant and efficiency bound.

    Args:
        points: rows in the space's order, or a data frame or a dict of columns by factor name.
        weights: weights or counts, one for each point.
    """
    problem = Problem(model, space, theta, criterion, robust)
    task, support, rule = problem.at(*problem.read("`points`", points, weights))
    bound, exhaustive, note = 0.0, True, "Singular: these settings cannot estimate every parameter."
    if estimates_all(support):
        search = Search(task, seed=0)
        bound = 1 / (1 + certify(search, support.take(support.weights > 0)) + rule.height_error)
        exhaustive, note = search.exhaustive, ""
    return Design(
        **measured(problem, task, support),
        weights=support.weights,
        efficiency_bound=bound,
        converged=bound >= 1 / (1 + TOL),
        iterations=0,
        exhaustive=exhaustive,
        integration_error=rule.log_det_error,
        _origin="given",
        _note=note,
    )


@entry_point
def efficiency(design: Design | ExactDesign, reference: Design | ExactDesign) -> float:
    """The D-efficiency of `design` against `reference`, judged by the reference's model and theta.

    At 0.8, `design` needs 1 / 0.8 times as many runs for the same precision.
    """
    for what, given in (("`design`", design), ("`reference`", reference)):
        instance(what, given, (Design, ExactDesign), "a Design or an ExactDesign (`evaluate` makes one)")
    problem = reference._problem()
    best = problem.log_det(reference.points, reference._shares())
    if not np.isfinite(best):
        raise DesignError("The reference cannot estimate every parameter. Compare with a design that can.")
    value = problem.log_det(points_for(problem, design, "`design`", anywhere=True), design._shares())
    return DOptimality().efficiency(value, best, problem.size)


def points_for(
    problem: Problem, design: Design | ExactDesign, what: str, anywhere: bool = False
) -> np.ndarray:
    """A design's points in another space's coordinates. Factors and string levels are matched by name.

    With `anywhere`, numbers need not lie in that space, so that designs on two regions can be compared.
    """
    if set(design.space.names) != set(problem.space.names):
        raise DesignError(
            f"{what} has the factors {listing(design.space.names)}, where {listing(problem.space.names)} are "
            "needed. Give both spaces the same names."
        )
    settings = design._settings()
    if not anywhere:
        return problem.region.encode(what, settings)
    return _encoded(problem.space, [settings[name].tolist() for name in problem.space.names])


def _encoded(space: Space, columns: list[Any]) -> np.ndarray:
    """String levels must be the space's own. Numbers may lie outside it."""
    encoded = []
    for (name, factor), column in zip(space.factors.items(), columns, strict=True):
        is_text = getattr(factor, "labels", None) or isinstance(column[0], str)
        encoded.append(factor.encode(name, column) if is_text else finite_array(f"Factor {name!r}", column))
    return np.column_stack(encoded)


def information(model: Model, theta: Any, points: Any, weights: Any) -> jax.Array:
    """The sum of `weights[i]` times the Fisher information at `points[i]`, with shape (p, p).

    This is a pure JAX function, in the caller's precision: it works under `jit`, `grad` and `vmap`.
    Weights are used as given, so counts give the information of the whole experiment. `Draws` give the
    mean over draws, and a `Prior` the mean over 131,072 Sobol points. Where cumulative logits cross, the
    result is NaN; `evaluate` says where.
    """
    instance("The model", model, Model, "a GLM or an MLM")
    points, weights = _floats("`points`", _coordinates(model, points)), _floats("`weights`", weights)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or weights.shape != points.shape[:1]:
        raise DesignError(
            f"`points` has shape {points.shape} and `weights` {weights.shape}. "
            "Give a row and a weight for each point."
        )
    traced = model._trace(points.shape[1])
    rank, size = (1, *traced.shape)[-2:]
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        model._check_rows(traced, _probes(points))
    draws, shares = (jnp.asarray(block, points.dtype) for block in _blocks(model, theta, size))
    at_point = PointInformation(
        lambda x: as_floats(model.hfunc(x), x), model.links[model.link], (rank, size), draws, shares
    )
    rows, middles = jax.vmap(at_point.parts)(points)
    return jnp.einsum(
        "n,nap,nab,nbq->pq", weights.astype(points.dtype), rows, middles, rows, precision="highest"
    )


def _coordinates(model: Model, points: Any) -> Any:
    """A formula knows its factors, so its points may have names and string levels, and can be checked."""
    definition = getattr(model.hfunc, "definition", None)
    if definition is None or any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(points)):
        return points
    space = definition["space"]
    return _encoded(space, columns_for("`points`", points, space.names))


def _probes(points: jax.Array) -> np.ndarray:
    """With no region to go by: the points if known, small whole numbers, and numbers of every size."""
    rng, shape = np.random.default_rng(0), (96, points.shape[1])
    known = [] if isinstance(points, jax.core.Tracer) else [np.asarray(points)[:64]]
    return np.vstack([*known, rng.integers(-2, 10, shape), np.sinh(rng.normal(0, 5, shape))])


def _floats(what: str, given: Any) -> jax.Array:
    try:
        array = jnp.asarray(np.asarray(given, float) if hasattr(given, "to_numpy") else given)
    except (TypeError, ValueError) as error:
        raise DesignError(
            f"{what} must be an array of numbers, with string levels as their index: {error}"
        ) from None
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def _blocks(model: Model, theta: Any, size: int) -> tuple[Any, Any]:
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(theta)):
        theta, order = align(theta, model.parameters, size)
        if isinstance(theta, Prior):
            with jax.ensure_compile_time_eval():
                theta = Rules(theta).sobol(_PRIOR_NODES, 0)
        sample = theta if isinstance(theta, Draws) else Draws([theta])
        return in_blocks(sample.matrix[:, order], sample.weights)
    if isinstance(theta, Prior):
        raise DesignError("A Prior cannot be traced. Close over it, or pass Draws.")
    matrix: Any
    if isinstance(theta, Draws):
        names, matrix, shares = theta.names, theta.matrix, theta.weights
    else:
        named = named_values(theta)
        names = tuple(named) if named else None
        matrix, shares = _floats("theta", list(named.values()) if named else theta)[None], np.ones(1)
    if matrix.ndim != 2:
        raise DesignError(f"theta has shape {matrix.shape[1:]}. Give a vector, or use vmap over the rows.")
    order = column_order(names, matrix.shape[1], model.parameters, size)
    return matrix[:, np.array(order)].T[None], shares[None]
