"""A prior distribution of the parameters, and the rules that integrate over it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from ..base.checks import is_traced, sequence
from ..base.errors import DesignError
from ..space.region import product
from .density import Density, sobol_scores
from .distributions import each_entry, from_numpyro
from .draws import Draws
from .estimates import Normal, is_fit, normal
from .marginals import Rule, at_scores, checked, gauss_rule, hermite
from .names import named_values
from .structure import entry_names


class Prior(eqx.Module):
    """A prior distribution of theta, to integrate the information over.

    Args:
        marginals: for each parameter, a distribution of `scipy.stats` or NumPyro, or a constant; a list,
            or a dict by name. The parameters are independent.

    Example:
        >>> from scipy import stats
        >>> prior = fl.Prior({"Intercept": 0, "x": stats.uniform(1, 2)})
        >>> prior.names, float(prior.marginals[1].mean())
        (('Intercept', 'x'), 2.0)
    """

    marginals: tuple[Any, ...]
    names: tuple[str, ...] | None = eqx.field(static=True)
    _density: Density | None = eqx.field(static=True)
    _normal: Normal | None

    def __init__(self, marginals: Any) -> None:
        check_not_traced(marginals)
        if is_fit(marginals):
            marginals = normal(marginals, None)
        elif hasattr(marginals, "cov") and hasattr(marginals, "rvs"):
            marginals = normal(marginals.mean, marginals.cov)
        elif from_numpyro(marginals) and type(marginals).__name__.endswith("MultivariateNormal"):
            marginals = normal(np.asarray(marginals.loc), np.asarray(marginals.covariance_matrix))
        elif from_numpyro(marginals):
            marginals = each_entry(marginals)
        self._normal = marginals if isinstance(marginals, Normal) else None
        if self._normal is not None:
            marginals = self._normal.marginals()
        if isinstance(marginals, Density):
            self.marginals, self.names, self._density = marginals.marginals, marginals.names, marginals
            return
        if getattr(marginals, "ndim", 1) == 2:
            raise DesignError("The prior is a table. To average over its rows, pass Draws(table).")
        named = named_values(marginals)
        items: dict[Any, Any]
        if named is None:
            items = dict(enumerate(sequence("The prior's marginals", marginals)))
        else:
            items = _by_entry(named)
        if not items:
            raise DesignError("The prior is empty. Give a distribution or a constant for each parameter.")
        self.marginals = tuple(checked(f"The prior of parameter {k!r}", v) for k, v in items.items())
        self.names = tuple(items) if named else None
        self._density = None

    @classmethod
    def from_density(cls, density: Callable[[Any], Any], lower: Any, upper: Any) -> "Prior":
        """Build a joint prior from any density on a box.

        Args:
            density: a function of one vector of parameters, in NumPy or `jnp`. It need not integrate to 1.
            lower, upper: the corners of the box, as lists or as dicts by name.

        Returns:
            The `Prior`.

        Example:
            >>> lower, upper = {"a": 1, "b": 1}, {"a": 2, "b": 3}
            >>> fl.Prior.from_density(lambda theta: theta[0] * theta[1], lower, upper).names
            ('a', 'b')
        """
        check_not_traced(lower, upper)
        return cls(Density(density, lower, upper))

    @classmethod
    def from_normal(cls, mean: Any, covariance: Any = None) -> "Prior":
        """Build a joint normal prior.

        Args:
            mean: a vector or a dict by name; or the result of `fit` or of statsmodels, which also has the
                covariance.
            covariance: a matrix in the mean's order, or a data frame by name.

        Returns:
            The `Prior`.

        Example:
            >>> prior = fl.Prior.from_normal([0, 1], [[4, 1], [1, 9]])
            >>> [round(float(marginal.std()), 3) for marginal in prior.marginals]
            [2.0, 3.0]
        """
        check_not_traced(mean, covariance)
        return cls(normal(mean, covariance))


def _by_entry(named: dict[str, Any]) -> dict[str, Any]:
    """Return the marginals by name, with a vector of NumPyro's split into `beta[0]`, `beta[1]` and so on."""
    entries: dict[str, Any] = {}
    for name, site in named.items():
        if from_numpyro(site) and (shape := (*site.batch_shape, *site.event_shape)):
            entries |= zip(entry_names(name, shape), each_entry(site), strict=True)
        else:
            entries[name] = site
    return entries


def check_not_traced(*arguments: Any) -> None:
    """Raise if any of a prior's arguments is traced."""
    if is_traced(*arguments):
        raise DesignError("A Prior cannot be traced. Close over it, or give fl.solve a sample as Draws.")


def joint_normal(prior: Prior) -> Normal | None:
    """Return the joint normal distribution that a prior is, if it was given as one."""
    return prior._normal  # noqa: SLF001


def joint_density(prior: Prior) -> Density | None:
    """Return the user's own density, if a prior was made from one."""
    return prior._density  # noqa: SLF001


class Rules:
    """The quadrature rules for a prior. Each is a `Draws`, with columns in the prior's order."""

    def __init__(self, prior: Prior) -> None:
        self.marginals, self.density = prior.marginals, joint_density(prior)
        self.free = [j for j, marginal in enumerate(self.marginals) if not isinstance(marginal, float)]
        self.normal = joint_normal(prior)
        self._axes: dict[tuple[int, int], Rule] = {}

    def gauss(self, orders: np.ndarray) -> Draws | None:
        """Return the product of Gauss rules of these orders, or None if a density is 0 at all its nodes."""
        axes = [self._axis(j, int(order)) for j, order in enumerate(orders)]
        nodes = product([axis[0] for axis in axes])
        weights = product([axis[1] for axis in axes]).prod(axis=1)
        if self.density is None:
            return Draws(nodes if self.normal is None else self.normal.at_scores(nodes), weights)
        if self.density.correlated:
            nodes, ratios = self.density.at_scores(nodes)
        else:
            ratios = self.density.ratios(nodes)
        return Draws(nodes, weights * ratios) if (weights * ratios).any() else None

    def sobol(self, count: int, scramble: int) -> Draws:
        """Return a rule of `count` scrambled Sobol points. `scramble` is the seed of the scrambling."""
        scores = sobol_scores(count, len(self.marginals), scramble)
        if self.normal is not None:
            return Draws(self.normal.at_scores(scores))
        if self.density is not None:
            return Draws(*self.density.at_scores(scores))
        columns = [at_scores(m, z) for m, z in zip(self.marginals, scores.T, strict=True)]
        return Draws(np.column_stack(columns))

    def _axis(self, j: int, order: int) -> Rule:
        """Return the Gauss rule of this order along parameter j, and keep it for later calls.

        For a correlated prior, it is the Gauss-Hermite rule, whose nodes are normal scores.
        """
        if (j, order) not in self._axes:
            correlated = self.normal is not None or (self.density is not None and self.density.correlated)
            in_scores = correlated and j in self.free
            self._axes[j, order] = hermite(order) if in_scores else gauss_rule(self.marginals[j], order)
        return self._axes[j, order]
