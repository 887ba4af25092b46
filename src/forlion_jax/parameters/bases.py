"""The bases of `poly` and `bs` that estimates belong to. One text gives other columns on other data."""

import re
from typing import Any

import numpy as np

from ..base.checks import is_traced
from ..base.errors import DesignError
from .names import matching

# Each basis is a term's text, with the numbers that fix its columns.
Bases = tuple[tuple[str, tuple[float, ...]], ...]


def of_statsmodels(fit: Any) -> Bases | None:
    """Return the knots of a statsmodels fit's splines, or None if it has no `bs` or `poly` term.

    Its polynomials are left out, since they are never scaled as they are here.
    """
    if not any(
        re.search(r"\b(bs|poly)\(", str(name)) for name in getattr(fit.model, "exog_names", None) or ()
    ):
        return None
    data = fit.model.data
    spec = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    knots = {term: state.get("knots") for term, state in getattr(spec, "transform_state", {}).items()}
    # formulaic keeps the knots in `transform_state`, and patsy in `factor_infos`.
    for factor, about in getattr(spec, "factor_infos", {}).items():
        for transform in about.state.get("transforms", {}).values():
            knots[factor.name()] = getattr(transform, "_all_knots", None)
    return tuple((term, tuple(map(float, values))) for term, values in knots.items() if values is not None)


def check_same(model_bases: Bases, fitted_bases: Bases) -> None:
    """Raise unless each of the model's bases is the same as the one that theta was fitted on."""
    fitted = dict(fitted_bases)
    for term, numbers in model_bases:
        fitted_numbers = fitted.get(matching(term, list(fitted)) or "", ())
        if (
            len(fitted_numbers) != len(numbers)
            or is_traced(numbers)
            or not np.allclose(fitted_numbers, numbers, 1e-12, 1e-9 * np.ptp(numbers))
        ):
            fixed = "raw=True" if term.startswith("poly") else "knots=, lower_bound= and upper_bound="
            raise DesignError(
                f"theta was not fitted on this model's columns for {term}. They follow the range of the "
                f"space that the model was made from, and a fit's follow its own space or data. Fit this "
                f"model with fl.fit, or give {fixed} in both formulas."
            )
