"""The steps that the commands share, and what they say on the way."""

import re
import sys
import warnings
from typing import Any, Self, cast

from ..api.compromise import compromise
from ..api.fit import fit
from ..api.fitted import Fit
from ..api.optimal import optimal_design
from ..api.results import Design
from ..base.errors import DesignError
from ..models.glm import GLM
from .config import Config


class Steps:
    """Names each step on a terminal, and says nothing in a pipe. Warnings wait for a run that succeeds."""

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
        """Without those that the printed design repeats."""
        messages = (str(w.message) for w in self._caught if w.category in (UserWarning, RuntimeWarning))
        return [
            text
            for text in dict.fromkeys(messages)
            if not re.match("The design did not converge|CAUTION", text)
        ]

    def begin(self, step: str) -> None:
        if sys.stderr.isatty():
            print(f"{step}...", file=sys.stderr, flush=True)


def parameters(config: Config, steps: Steps) -> tuple[Config, Fit | None, Any]:
    """The config, with any dispersion that its pilot estimates; the fit, if there is a pilot; and theta."""
    if (pilot := config.pilot) is None:
        return config, None, config.theta
    steps.begin("Fitting the pilot")
    data = config.space, list(pilot.tables.values()), config.responses
    # The estimates and the dispersion depend on each other, but only a little.
    for _ in range(
        4 * (isinstance(model := config.model, GLM) and bool(model.family) and config.open_dispersion)
    ):
        with warnings.catch_warnings(action="ignore"):
            estimate = fit(config.model, *data, **pilot.options).dispersion
        if estimate is None:
            raise DesignError(
                "The pilot has too few runs to estimate the dispersion. Give `dispersion` in [model]."
            )
        glm = cast(GLM, model)
        own: dict[str, Any] = {"parameters": glm.parameters, "family": glm.family}
        config = config._replace(model=GLM(glm.hfunc, glm.link, **own, dispersion=max(estimate, 1e-8)))
    fitted = fit(config.model, *data, **pilot.options)
    return config, fitted, fitted.bootstrap(pilot.bootstrap, config.seed) if pilot.bootstrap else fitted


def best_design(config: Config, theta: Any, n: int | None) -> Design:
    options: dict[str, Any] = config.solver | {"existing": config.existing, "n": n}
    if not config.aims:
        return optimal_design(config.model, config.space, theta, **options)
    options["prove"] = False  # the compromise's bound is what counts
    each = {
        name: optimal_design(aim.model, config.space, aim.theta, **options | aim.options)
        for name, aim in config.aims.items()
    }
    return compromise(each, [aim.weight for aim in config.aims.values()])
