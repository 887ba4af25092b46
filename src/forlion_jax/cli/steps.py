"""The steps that the commands share, and what they say on the way."""

import itertools
import sys
import warnings
from typing import Any, Self

from ..api.compromise import compromise
from ..api.fit import fit
from ..api.optimal import optimal_design
from ..api.results.approximate import Design
from ..api.results.fitted import analysed_of
from ..base.errors import DesignError
from ..models.families.glm import with_dispersion
from ..pages.plan import Aim, Plan


class Steps:
    """A context that names each step on a terminal, and says nothing in a pipe.

    Warnings are held back, and printed at the end only if the run succeeds.
    """

    def __enter__(self) -> Self:
        self._catcher = warnings.catch_warnings(record=True)
        self._caught = self._catcher.__enter__()
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("always", category)
        return self

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        self._catcher.__exit__(kind, error, traceback)
        if kind is None:
            for message in self.warnings:
                print(f"forlion: {message}", file=sys.stderr)

    @property
    def warnings(self) -> list[str]:
        """The distinct warnings so far, without those that the printed design repeats."""
        messages = (str(w.message) for w in self._caught if w.category in (UserWarning, RuntimeWarning))
        return list(dict.fromkeys(messages))

    def begin(self, step: str) -> None:
        """Name the step that is starting, if stderr is a terminal."""
        if sys.stderr.isatty():
            print(f"{step}...", file=sys.stderr, flush=True)


def with_fits(plan: Plan, steps: Steps) -> Plan:
    """Return the plan with each pilot fitted.

    Earlier blocks with no stated variance ratio get the greatest that a fit estimates.
    """
    if any(aim.pilot for aim in plan.aims):
        steps.begin("Fitting the model")
    aims, existing = tuple(_fitted(aim, plan) for aim in plan.aims), plan.existing
    if existing is not None and not existing.ratios:
        each = [analysed_of(aim.fit).pilot.ratios for aim in aims if aim.fit is not None]
        existing = existing._replace(ratios=tuple(map(max, itertools.zip_longest(*each, fillvalue=0.0))))
    return plan._replace(aims=aims, existing=existing)


def _fitted(aim: Aim, plan: Plan) -> Aim:
    """Return an aim with the fit to its pilot, theta from that, and any dispersion that it estimates."""
    if (pilot := aim.pilot) is None or aim.fit is not None:
        return aim
    model, data = aim.model, (plan.space, list(pilot.tables.values()), aim.responses)
    for _ in range(4 * aim.open_dispersion):  # the estimates and the dispersion depend on each other a little
        with warnings.catch_warnings(action="ignore"):
            estimate = fit(model, *data, **pilot.options).dispersion
        if estimate is None:
            raise DesignError(
                "The pilot has too few runs to estimate the dispersion. Give `dispersion` in [model]."
            )
        model = with_dispersion(model, max(estimate, 1e-8))
    fitted = fit(model, *data, **pilot.options)
    theta = fitted.bootstrap(pilot.bootstrap, plan.seed) if pilot.bootstrap else fitted
    return aim._replace(model=model, theta=theta, fit=fitted)


def best_design(plan: Plan, n: int | None) -> Design:
    """Return the optimal design for `n` new runs, or the best compromise between the aims."""
    options: dict[str, Any] = plan.solver | {"existing": plan.existing, "n": n}
    options |= {"prove": False} if plan.is_compromise else {}  # the compromise's bound is what counts
    designs = {aim.name: optimal_design(space=plan.space, **aim.posed, **options) for aim in plan.aims}
    if plan.is_compromise:
        return compromise(designs, [aim.weight for aim in plan.aims])
    return designs[plan.aims[0].name]
