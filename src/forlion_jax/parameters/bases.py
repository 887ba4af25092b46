"""The bases of `poly` and `bs` that estimates belong to. One text gives other columns on other data."""

import re
from typing import Any

import numpy as np

from ..base.checks import is_traced
from ..base.errors import DesignError
from .names import matching

Bases = tuple[tuple[str, tuple[float, ...]], ...]  # each term's text, with the numbers that fix its columns


def of_statsmodels(fit: Any) -> Bases | None:
    """Its splines' knots, or None if it has no basis. Its polynomials are never scaled as they are here."""
    if not any(
        re.search(r"\b(bs|poly)\(", str(name)) for name in getattr(fit.model, "exog_names", None) or ()
    ):
        return None
    data = fit.model.data
    spec = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    knots = {term: state.get("knots") for term, state in getattr(spec, "transform_state", {}).items()}
    for factor, about in getattr(spec, "factor_infos", {}).items():  # patsy's, as the others are formulaic's
        for transform in about.state.get("transforms", {}).values():
            knots[factor.name()] = getattr(transform, "_all_knots", None)
    return tuple((term, tuple(map(float, own))) for term, own in knots.items() if own is not None)


def check_same(own: Bases, theirs: Bases) -> None:
    fitted = dict(theirs)
    for term, numbers in own:
        other = fitted.get(matching(term, list(fitted)) or "", ())
        if (
            len(other) != len(numbers)
            or is_traced(numbers)
            or not np.allclose(other, numbers, 1e-12, 1e-9 * np.ptp(numbers))
        ):
            fixed = "raw=True" if term.startswith("poly") else "knots=, lower_bound= and upper_bound="
            raise DesignError(
                f"theta was not fitted on this model's columns for {term}. They follow the range of the "
                f"space that the model was made from, and a fit's follow its own space or data. Fit this "
                f"model with fl.fit, or give {fixed} in both formulas."
            )
