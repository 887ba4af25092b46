"""The steps that the commands share, and what they say on the way."""

import re
import sys
import warnings
from typing import Any, Self

from ..api.fit import fit
from ..api.fitted import Fit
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


def parameters(config: Config, steps: Steps) -> tuple[Fit | None, Any]:
    """The fit, if there is a pilot, and theta."""
    if (pilot := config.pilot) is None:
        return None, config.theta
    steps.begin("Fitting the pilot")
    fitted = fit(config.model, config.space, list(pilot.tables.values()), config.responses, **pilot.options)
    return fitted, fitted.bootstrap(pilot.bootstrap, config.seed) if pilot.bootstrap else fitted
