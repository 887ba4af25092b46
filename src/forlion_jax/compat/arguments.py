"""R's arguments as a model, a space and theta."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.settings import entry_point
from ..backend.traces.tracing import Function, values_at
from ..base.checks import distinct_names, finite_array, instance, sequence, whole
from ..base.errors import DesignError
from ..models.base import traced_on
from ..models.families.glm import GLM
from ..models.families.mlm import MLM
from ..parameters.draws import Draws
from ..parameters.prior import Prior
from ..space.factors import Continuous, Discrete, Factor
from ..space.pool import sample_points
from ..space.region import Region
from ..space.space import Space


def factor_names(var_names: Any, count: int) -> tuple[str, ...]:
    """Return the names of `count` factors, which are X1, X2 and so on if `var_names` is None."""
    listed = [var_names] if isinstance(var_names, str) else var_names
    names = [f"X{j + 1}" for j in range(count)] if listed is None else sequence("`var_names`", listed)
    if len(names) != count:
        raise DesignError(f"`var_names` has {len(names)} names, for {count} factors. Give one for each.")
    return distinct_names("`var_names`", names)


def space_of(n_factor: Any, factor_level: Any, var_names: Any, xlist_fix: Any) -> Space:
    """Return the space that R's arguments describe. An `n_factor` of 0 marks a continuous factor."""
    counts = [whole("Each of `n_factor`", n, 0) for n in np.atleast_1d(finite_array("`n_factor`", n_factor))]
    levels = [sequence("Each of `factor_level`", entry) for entry in sequence("`factor_level`", factor_level)]
    if [count or 2 for count in counts] != list(map(len, levels)):
        raise DesignError(
            f"`n_factor` is {counts}, and the lists in `factor_level` have {list(map(len, levels))} items. "
            "Give 0 and [min, max] for a continuous factor, or the number of levels and their list."
        )
    factors: list[Factor] = [
        Discrete(values) if n else Continuous(*values) for n, values in zip(counts, levels, strict=True)
    ]
    return Space(dict(zip(factor_names(var_names, len(counts)), factors, strict=True)), allowed=xlist_fix)


def glm(hfunc: Any, link: str, space: Space) -> GLM:
    """Return the GLM for R's `hfunc` and `link`.

    R's loglog is log(-log mu), which is the cloglog of a failure, and has the same information.
    """
    of_point = _of_a_point(hfunc, space)
    link = "cloglog" if link == "loglog" else link
    return GLM(lambda x: jnp.asarray(of_point(x)).squeeze().reshape(-1), link)


@entry_point
def mlm(hfunc: Any, link: str, space: Space, categories: int) -> MLM:
    """Return the MLM for R's `hfunc`, which must give a row for each category, the last all zeros."""
    of_point, categories = _of_a_point(hfunc, space), whole("`J`", categories, 2)
    traced = traced_on(Function("hfunc", of_point, "x"), space)
    has_the_rows = len(traced.shape) == 2 and traced.shape[0] == categories
    if not has_the_rows or values_at(traced, sample_points(Region(space), 256))[:, -1].any():
        raise DesignError(
            f"hfunc returns shape {traced.shape}. As in R, return J = {categories} rows, the last all zeros."
        )
    return MLM(lambda x: jnp.asarray(of_point(x))[:-1], link)


def uncertain(Integral_based: Any, b_matrix: Any, density: Any, lower: Any, upper: Any) -> Draws | Prior:
    """Return an uncertain theta: a prior from a density on a box, or else the rows of `b_matrix` as draws."""
    instance("`Integral_based`", Integral_based, (bool, np.bool_), "True or False")
    if Integral_based:
        return Prior.from_density(density, lower, upper)
    return Draws(finite_array("`b_matrix`", b_matrix))


def _of_a_point(hfunc: Any, space: Space) -> Callable[[jax.Array], Any]:
    """Return `hfunc` as a function of a vector of settings.

    R has no scalars, so a function of one factor may be written for `x` or for `x[0]`.
    """
    if not callable(hfunc):
        raise DesignError("hfunc must be a function of one point, in `jnp` code.")
    try:
        Function("hfunc", hfunc, "x").traced(len(space.names))
    except DesignError as error:
        try:
            Function("hfunc", of_number := lambda x: hfunc(x.reshape(())), "x").traced(len(space.names))
        except DesignError:
            raise error from None
        return of_number
    return hfunc
