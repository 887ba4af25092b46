"""The section that a page opens with: the factors, their ranges and the model."""

from typing import Any

from ..models.base import traits_of
from ..report.tables import Summary, counted
from ..space.factors import Continuous, Factor
from ..space.space import attributes, has_opt_out, set_size_of, table_of
from .page import Page
from .plan import Aim, Plan

_MOST_LEVELS = 12
_FAMILIES = {
    "linear": "a linear model",
    "glm": "a generalized linear model",
    "mlm": "a model of several categories",
    "gamma": "a model of gamma measurements",
    "negative_binomial": "a model of negative binomial counts",
    "exponential": "a model of exponential times",
    "weibull": "a model of Weibull times",
}


def study_section(page: Page, plan: Plan) -> None:
    """Add a table of the factors, any rules that they keep, and a sentence on each model."""
    space = plan.space
    factors = attributes(space) if set_size_of(space) > 1 else space.factors
    ranges = [_values(factor, plan.grid.get(name)) for name, factor in factors.items()]
    notes = [f"Every setting keeps `{text}`." for text in space.constraints if isinstance(text, str)]
    notes.append(f"{', '.join(space.mixture)} sum to {space.total:g}." * bool(space.mixture))
    notes.append('Each set also offers "none of these".' * has_opt_out(space))
    if (table := table_of(space)) is not None:
        notes.append(f"Only {counted(len(table), 'combination')} of the levels can be used.")
    if "cost" in plan.solver:
        notes.append(f"A run costs `{_bare(str(plan.solver['cost']))}`.")
    page.heading("The study")
    page.table(Summary("", [("factor", list(factors)), ("range or levels", ranges)], notes))
    for aim in plan.aims:
        page.paragraph(
            f"Aim {aim.name} has {_model(aim)}" if plan.is_compromise else f"The study assumes {_model(aim)}"
        )
        if aim.potential is not None:
            page.paragraph(
                "The runs are also chosen to reveal these terms, if they are real: "
                f"`{_bare(aim.potential.text)}`."
            )


def _values(factor: Factor, step: Any) -> str:
    """Return a factor's range with any step, or its levels."""
    if isinstance(factor, Continuous) and not isinstance(step, list | tuple):
        return f"{factor.low:.15g} to {factor.high:.15g}" + (f", in steps of {step:.15g}" if step else "")
    levels = step if isinstance(factor, Continuous) else factor.levels
    shown = [f"{level:.15g}" if isinstance(level, float) else str(level) for level in levels[:_MOST_LEVELS]]
    return ", ".join(shown) + f" and {len(levels) - _MOST_LEVELS:,} more" * (len(levels) > _MOST_LEVELS)


def _model(aim: Aim) -> str:
    """Return an aim's model in words, with its link and its formulas."""
    keys = traits_of(aim.model).definition or {}
    family, formulas = keys.get("family", ""), keys.get("formula", ())
    text = _FAMILIES.get(family, f"a {family} model")
    text += f" of a {keys['distribution']} response" if "distribution" in keys else ""
    text += f" with the {keys['link']} link" if "link" in keys and family not in ("linear", "choice") else ""
    listed = "; ".join(
        f"`{_bare(formula)}`" for formula in ([formulas] if isinstance(formulas, str) else formulas)
    )
    return f"{text}: {listed}" + (f", which share `{_bare(keys['common'])}`." if keys.get("common") else ".")


def _bare(formula: str) -> str:
    """Return a formula without the backticks that quote its names."""
    return formula.replace("`", "")
