"""Local search, which moves runs, whole plots and shared factors for as long as the design improves."""

from collections.abc import Iterator

import numpy as np

from ...space.neighbours import has_products
from ...space.rows import row_keys
from ..comparison import RIDGE
from .polish import polished
from .pushes import pushed
from .scoring import Arrangement, Scoring, Totals
from .trials import HELD, Moves, Trials

_GAIN = 1e-8  # the least gain in efficiency that counts
_MOST_SWEEPS = 200
_SURCHARGES = 1.1, 1.5, 3, 10  # times what money is worth to the approximate design


class LocalSearch:
    """The local search that refines one design at a time."""

    def __init__(self, scoring: Scoring, trials: Trials, rng: np.random.Generator) -> None:
        self.scoring, self.trials, self.rng, self.layout = scoring, trials, rng, scoring.layout
        # With a long list, many runs move in small steps, and the last of those are not worth their time.
        self._gain = scoring.setting_cost / 4 if trials.singly else scoring.size * _GAIN

    def improved(self, design: Arrangement, until: float, *, roughly: bool = False) -> Arrangement:
        """Return the design after moving its runs until no move makes it preferable.

        The search ends early once the scoring's work is past `until` and the design can be used.

        Args:
            roughly: whether to make no small moves, and so keep to values that have been evaluated before.
        """
        scoring = self.scoring
        # Overspending gets ever dearer, so that the savings which lose least are made first.
        for times in _SURCHARGES:
            if scoring.budget is not None and scoring.overspends(design):
                scoring.surcharge = times * scoring.size * max(scoring.budget.tightness, 0.05)
                design, scoring.surcharge = self._climbed(design, until, roughly), None
        return self._climbed(design, until, roughly)

    def _climbed(self, design: Arrangement, until: float, roughly: bool) -> Arrangement:
        """Return the design after sweeps of moves, at the scoring's present price of overspending."""
        scoring = self.scoring
        design = design if roughly else polished(scoring, design)
        for _ in range(_MOST_SWEEPS):
            enough = scoring.preference(design) + self._gain
            if scoring.preference(moved := self._swept(design, until, roughly)) <= enough:
                moved = max(pushed(scoring, design), key=scoring.preference, default=design)
                if scoring.preference(moved) <= enough:
                    break
            if self._is_over(moved, until):
                return moved
            design = moved if roughly else polished(scoring, moved)
        return design

    def joined(self, design: Arrangement) -> Arrangement:
        """Return the design with nearly equal settings of a stratum made one, where that is preferable."""
        scoring, sizes, points = self.scoring, np.abs(design.points).max(axis=0), design.points
        strata = design.strata

        def preference(points: np.ndarray) -> float:
            return scoring.preference(scoring.arranged(points, design.counts, strata))

        for row in range(len(points)):
            near = (np.abs(points[:row] - points[row]) <= 1e-3 * sizes).all(axis=1)
            for twin in np.flatnonzero(near & (strata[:row] == strata[row]))[:1]:
                (trial := points.copy())[row] = points[twin]
                points = trial if preference(trial) >= preference(points) else points
        return design if points is design.points else scoring.arranged(points, design.counts, design.strata)

    def perturbed(self, design: Arrangement) -> Arrangement:
        """Return the design after a few random moves, whatever they lose.

        Each is the better of two trials. Where settings hold each other in place, it may be a joint move.
        """
        scoring, rng = self.scoring, self.rng
        for _ in range(rng.integers(1, 4)):
            joint = [moved for moved in pushed(scoring, design) if not scoring.breaches(moved)]
            if joint and rng.random() < 0.75:
                design = joint[rng.integers(len(joint))]
                continue
            choices = [
                Moves(rows[None], moves.columns)
                for key in self._keys(design)
                for moves in self._moves(design, key)
                for rows in moves.rows
            ]
            if not choices:
                break
            move = choices[rng.integers(len(choices))]
            trials = next(self.trials.of(design, move, far=True))
            amounts = self._amounts(trials, move)
            trials = trials._replace(counts=amounts[rng.integers(len(amounts))])
            rest = _without(design, move.rows[0], trials.counts)
            tried = 1 + rng.permutation(len(trials.points) - 1)[:2]
            design = max(
                (rest.extended(trials.trial(i)).pooled() for i in tried), key=scoring.merit, default=design
            )
        return design

    def _is_over(self, design: Arrangement, until: float) -> bool:
        """Return whether the work is past `until`, and the design keeps the rules and is not singular."""
        scoring, fixed = self.scoring, self.scoring.form.fixed
        if scoring.work <= until or scoring.breaches(design):
            return False
        if scoring.surcharge is None and scoring.overspends(design):
            return False
        information = scoring.totals(design).information + (0.0 if fixed is None else fixed)
        return bool(
            np.linalg.eigvalsh(information).min() > 100 * RIDGE or not scoring.problem.objective.smooth
        )

    def _swept(self, design: Arrangement, until: float, far: bool) -> Arrangement:
        """Return the design after every move in turn has taken its best trial, if that gains."""
        for key in self._keys(design):
            for moves in self._moves(design, key):
                if (moved := self._after(design, moves, far)) is not design:
                    design = moved.pooled()
                    break
            if self._is_over(design, until):
                break
        return design

    def _keys(self, design: Arrangement) -> list[tuple[str, np.ndarray]]:
        """Return what moves in a sweep: the shared factors, then whole plots and rows in random order.

        Rows come and go during the sweep, so they are known by their hashes. Those that agree in all the
        factors that are not easy to change come in batches.
        """
        layout, keys, order = self.layout, design.row_keys(), self.rng.permutation(len(design.points))
        sweep = [("shared", order)] * int(min(layout.shared.sum(), 3))
        for kind, (_, labels) in enumerate(layout.plots):
            sweep += [("plot", np.array([kind, plot])) for plot in self.rng.permutation(labels.max() + 1)]
        if not layout.easy.any():
            return sweep
        if layout.capped and len(layout.sizes) > 1:
            sweep += [("setting", key) for key in self.rng.permutation(np.unique(row_keys(design.points)))]
        contexts = row_keys(design.points * ~layout.easy)[order]
        size = int(np.clip(HELD // 128 // design.roots[0].size, 1, 64))
        if has_products(self.scoring.rules.region):  # Each row then has thousands of trials.
            size = 1
        for context in dict.fromkeys(contexts.tolist()):
            alike = keys[order[contexts == np.uint64(context)]]
            sweep += [("rows", alike[start : start + size]) for start in range(0, len(alike), size)]
        return sweep

    def _moves(self, design: Arrangement, key: tuple[str, np.ndarray]) -> Iterator[Moves]:
        """Yield the moves for one of the `_keys`. A later one is tried only if those before gain nothing."""
        layout, (kind, which) = self.layout, key
        if kind == "shared":
            yield Moves(np.arange(len(design.points))[None], layout.shared)
        elif kind == "plot":
            hard, labels = layout.plots[which[0]]
            yield Moves((rows := np.flatnonzero(labels[design.strata] == which[1]))[None], hard)
            if layout.capped:  # the plots with the same values hold each other in place
                same = (design.points == design.points[rows[0]])[:, hard].all(axis=1)
                yield Moves(np.flatnonzero(same)[None], hard)
        elif kind == "setting":  # and so do the strata that share a setting
            if len(rows := np.flatnonzero(row_keys(design.points) == which)) > 1:
                yield Moves(rows[None], layout.easy)
        elif len(rows := np.flatnonzero(np.isin(design.row_keys(), which))):
            yield Moves(self.rng.permutation(rows)[:, None], layout.easy)

    def _amounts(self, trials: Arrangement, moves: Moves) -> list[np.ndarray]:
        """Return the numbers of runs that may move, from the fewest up. Only a lone row can be split.

        It may move all its runs, about half, and then an eighth as many at each step down to a single run.
        """
        if len(trials.counts) > 1 or not self.layout.easy[moves.columns].any():
            return [trials.counts]
        ladder = np.ceil(trials.counts / 8.0 ** np.append(0, np.arange(0.34, 14)))
        return list(np.unique(ladder)[:, None])

    def _offers(
        self, design: Arrangement, trials: Arrangement, moves: Moves
    ) -> list[tuple[Arrangement, list[np.ndarray]]]:
        """Return a move's trials with their amounts. At a cap, part of a row goes only to other settings."""
        amounts = self._amounts(trials, moves)
        if len(amounts) > 1 and self.layout.capped:
            settings = np.unique(row_keys(design.points[design.counts > 0]))
            if len(settings) >= self.layout.most:
                held = np.flatnonzero(np.isin(row_keys(trials.points[:, 0]), settings))
                return [(trials, amounts[-1:]), (trials.trial(held), amounts[:-1])]
        return [(trials, amounts)]

    def _after(self, design: Arrangement, moves: Moves, far: bool) -> Arrangement:
        """Return the design after each of these moves has taken its best trial, if that gains.

        The design's rows keep their places, even if they lose all their runs.
        """
        scoring, totals, breaches = self.scoring, self.scoring.totals(design), self.scoring.breaches(design)
        for rows, trials in zip(moves.rows, self.trials.of(design, moves, far), strict=True):
            offers = self._offers(design, trials._replace(counts=design.counts[rows]), moves)
            gains = (self._best(design, totals, rows, *offer, breaches) for offer in offers)
            if (chosen := next((trial for trial in gains if trial is not None), None)) is None:
                continue
            totals = scoring.totals(
                design.take(rows)._replace(counts=-chosen.counts).extended(chosen), totals
            )
            design = _without(design, rows, chosen.counts)
            # The runs of a lone row join any row that has their new setting already.
            twin = np.flatnonzero((design.row_keys() == chosen.row_keys()[0]) & (len(rows) == 1))[:1]
            design = _without(design, twin, -chosen.counts) if len(twin) else design.extended(chosen)
            breaches = breaches and scoring.breaches(design.take(design.counts > 0))
        return design

    def _best(
        self,
        design: Arrangement,
        totals: Totals,
        rows: np.ndarray,
        trials: Arrangement,
        amounts: list[np.ndarray],
        breaches: float,
    ) -> Arrangement | None:
        """Return the trial and amount that gain most for a move of these rows, or None if none gains.

        The criterion is concave in the counts, so a trial that loses with few runs is not tried with more.
        """
        scoring, best, most = self.scoring, None, self._gain
        for amount in amounts if len(trials.points) > 1 else ():
            trials = trials._replace(counts=amount)
            values = scoring.values(scoring.totals(trials.trial(0)._replace(counts=-amount), totals), trials)
            rest = _without(design, rows, amount)
            values = values - scoring.charges(rest, trials.points, trials.counts)
            # Trial 0 is to stay. While a rule is broken, even a trial that loses value may be preferable.
            promising = np.flatnonzero((values >= values[0] - scoring.setting_cost) | (breaches > 0))
            if len(promising) < 2:
                break
            trials = trials.trial(promising)
            merits = values[promising] - self._costs(rest.take(rest.counts > 0), trials)
            if (gain := np.nanmax(merits) - merits[0]) > most:
                best, most = trials.trial(int(np.nanargmax(merits))), gain
        return best

    def _costs(self, rest: Arrangement, trials: Arrangement) -> np.ndarray:
        """Return what each trial costs beside the `rest` of the design, for its new rows and its breaches."""
        scoring, flat = self.scoring, trials.points.reshape(-1, trials.points.shape[-1])
        keys = trials._replace(points=flat, strata=np.resize(trials.strata, len(flat))).row_keys()
        held = np.sort(rest.row_keys())
        is_new = np.searchsorted(held, keys) == np.searchsorted(held, keys, "right")
        new_rows = is_new.reshape(len(trials.points), -1).sum(axis=1)
        breaches = scoring.added_breaches(rest, trials.points, trials.counts)
        return np.asarray(scoring.setting_cost * new_rows + scoring.breach_cost * breaches)


def _without(design: Arrangement, rows: np.ndarray, amounts: np.ndarray) -> Arrangement:
    """Return the design with so many runs taken from each of these rows, which stay even if left empty."""
    counts = design.counts.copy()
    counts[rows] -= amounts
    return design._replace(counts=counts)
