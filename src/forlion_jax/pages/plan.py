"""What a config asks for, as the command and the report take it."""

from pathlib import Path
from typing import Any, NamedTuple

from ..api.guess import Guess
from ..api.results.fitted import Fit
from ..files.table import Table
from ..models.base import Model, traits_of
from ..models.traits import ResponseKind
from ..space.space import Space
from ..study.blocks import Groupings, block_of_each_run
from ..study.runs import Stage


class PilotData(NamedTuple):
    """The results that a config's parameters are to be estimated from.

    Attributes:
        tables: each table, by its file and sheet.
        options: the other arguments of `fit`.
        bootstrap: the number of resamples to design for, or 0 to design for the estimates.
    """

    tables: dict[tuple[Path, str | None], Table]
    options: dict[str, Any]
    bootstrap: int


class Wishes(NamedTuple):
    """The keys of [power]. `effects` has a size by term, and `effect` is the size for the other terms."""

    sigma: float | None
    effect: float | None
    effects: dict[str, float]
    alpha: float
    respondents: int


class Aim(NamedTuple):
    """One model of a config, with all that goes with it.

    Attributes:
        weight: its weight in a compromise.
        options: its criterion, `robust` and prior information, as `optimal_design` takes them.
        responses: the columns of the run sheet for its results.
        wishes: what its power is wanted for, or None if that is not wanted.
        open_dispersion: whether the pilot is to estimate the model's dispersion.
        expected: the expected responses that theta was guessed from, if it was.
        fit: the fit to its pilot, once that is made. theta then comes from it.
        potential: the model with its potential terms too, if it has any. The design is chosen for that one.
    """

    name: str
    weight: float
    model: Model
    theta: Any
    options: dict[str, Any]
    responses: tuple[str, ...]
    pilot: PilotData | None
    wishes: Wishes | None
    open_dispersion: bool
    expected: Guess | None = None
    fit: Fit | None = None
    potential: "Potential | None" = None

    @property
    def posed(self) -> dict[str, Any]:
        """The arguments of `optimal_design` that are the aim's own."""
        if self.potential is None:
            return {"model": self.model, "theta": self.theta, **self.options}
        return self.options | {"model": self.potential.model, "prior_information": self.potential.precision}


class Potential(NamedTuple):
    """A linear model with its potential terms, the text of those, and its parameters' prior precision."""

    model: Model
    text: str
    precision: Any


class Plan(NamedTuple):
    """A config that has been read.

    Attributes:
        sources: the files that were read, the config first.
        aims: the config's one model, or each of its [[aims]] if it `is_compromise`.
        solver, exact: the arguments of `optimal_design` and of `exact_design` that all the aims share.
        simplify: the efficiency that a design with fewer settings must keep.
        start: the file of the design to begin from.
        quantities, goal: the keys of [analysis].
        alpha, respondents: those keys of [power].
    """

    path: Path
    text: str
    sources: dict[str, bytes]
    space: Space
    grid: dict[str, float]
    aims: tuple[Aim, ...]
    is_compromise: bool
    solver: dict[str, Any]
    runs: int | None
    exact: dict[str, Any]
    existing: Stage | None
    simplify: float | None
    start: Path | None
    quantities: dict[str, str]
    goal: str | float | None
    alpha: float
    respondents: int

    def of_aim(self, name: str, heading: str) -> str:
        """Return a heading, with the aim's name if there are several."""
        return f"Aim {name}: {heading}" if self.is_compromise and heading else heading

    @property
    def units(self) -> int | None:
        """The number of new units, of which a run has one unless there are `trials`."""
        return self.runs and self.runs * self.exact.get("trials", 1)

    @property
    def has_own_units(self) -> bool:
        """Whether a run is a subject or a choice set."""
        return self.response_kind in (ResponseKind.SAMPLES, ResponseKind.CHOICE)

    @property
    def is_exact(self) -> bool:
        """Whether whole runs are wanted: a number of them, or those that a budget buys."""
        return self.runs is not None or "budget" in self.exact

    @property
    def answers_per_set(self) -> float:
        """The number of respondents who answer each new choice set. Each of them gets one version."""
        return answers_per_set(self.respondents, self.exact.get("blocks", ()), self.runs)

    @property
    def tied(self) -> bool:
        """Whether the runs must keep a layout: blocks, given values, shared factors or a cap on settings."""
        return bool({"blocks", "given", "max_settings", "shared"} & set(self.exact))

    @property
    def seed(self) -> int:
        """The config's seed, which is 0 by default."""
        return self.solver.get("seed", 0)

    @property
    def responses(self) -> tuple[str, ...]:
        """The run sheet's columns for the results of all the aims."""
        return tuple(dict.fromkeys(name for aim in self.aims for name in aim.responses))

    @property
    def trial_columns(self) -> list[str]:
        """The run sheet's columns for the number of trials, where its runs or a pilot's have several."""
        trials = [aim.pilot.options.get("trials") for aim in self.aims if aim.pilot]
        trials += ["trials"] * (self.exact.get("trials", 1) > 1)
        return [name for name in trials if isinstance(name, str)]

    @property
    def response_kind(self) -> ResponseKind:
        """The kind of result that the first aim's model has, which sets the form of the run sheet."""
        return traits_of(self.aims[0].model).response


def answers_per_set(respondents: int, groupings: Groupings, runs: int | None) -> float:
    """Return how many respondents answer each set, if the blocks of so many sets are versions."""
    return respondents / (block_of_each_run(groupings[0], runs).max() + 1 if groupings and runs else 1)
