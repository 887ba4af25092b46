"""A result as the text of a saved design."""

from typing import Any

import numpy as np

from ...backend.settings import entry_point
from ...criteria.base import gradients_of
from ...criteria.kinds.recorded import Recorded
from ...criteria.kinds.rivalry import Rivalry
from ...files import saved
from ...parameters.align import Theta
from ...parameters.draws import Draws
from ...study.aims import Compromise
from ...study.study import Study
from .base import Result, details_of, runs_of, study_of


@entry_point
def as_json(result: Result, more: saved.Record | None = None) -> str:
    """Return the text of a saved design, with any `more` keys at its end."""
    return saved.dumps(_record(result) | (more or {}))


def _record(result: Result) -> saved.Record:
    """Return all that is saved of a result."""
    if isinstance(compromise := result.criterion, Compromise):
        aims = [_record(design) for design in compromise.designs]
        criterion: Any = {
            "aims": aims,
            "weights": compromise.weights,
            "labels": compromise.labels,
            "efficiencies": result.efficiencies(),
        }
        return _with_fields(result, criterion, aims[0]["theta"]) | {"model": aims[0]["model"]}
    theta, criterion = saved.theta_record(result.theta), saved.criterion_record(result.criterion)
    if isinstance(result.criterion, Rivalry):
        criterion = saved.rivalry_record(result.criterion, result.space)
    if (theta is None and result.theta is not None) or criterion is None:
        # Code cannot be saved, so its results are: a prior's nodes, and the gradients of a target.
        study, nodes = None if result.model is None else study_of(result), result.theta
        if study is not None and study.rules:
            nodes = study.at(runs_of(result).without_blocks()).rule.nodes
        theta = saved.theta_record(nodes)
        criterion = criterion or saved.gradients_record(_recorded(result, study, nodes))
    return _with_fields(result, criterion, theta)


def _with_fields(result: Result, criterion: Any, theta: Any) -> saved.Record:
    """Return the record of a result, given those of its criterion and its theta."""
    details = details_of(result)
    optional: saved.Record = {
        "cells": details.printing.cells,
        "remarks": details.printing.notes,
        "known": details.known,
    }
    optional["closest"] = details.rivals or ()
    return {
        "criterion": criterion,
        "robust": result.robust,
        "points": saved.points_record(runs_of(result).points),
        "value": saved.finite_or_none(result.value),
        "log_det": saved.finite_or_none(result.log_det),
        **(_exact_fields(result) if hasattr(result, "counts") else _approximate_fields(result)),
        "note": details.note,
        **{key: value for key, value in optional.items() if value},
        "information": result.information,
        "space": saved.space_record(result.space),
        "digests": saved.code_digests(result.space),
        "model": saved.model_record(result.model, result.space),
        "theta": theta,
        "parameters": details.parameters,
        **saved.conditions_record(details.conditions, details.groupings),
        **saved.cost_record(details.conditions, details.cost),
    }


def _approximate_fields(design: Any) -> saved.Record:
    """Return the keys that only an approximate design has."""
    return {
        "kind": "approximate",
        "origin": details_of(design).origin,
        "weights": design.weights,
        "efficiency_bound": design.efficiency_bound,
        "converged": design.converged,
        "iterations": design.iterations,
        "exhaustive": design.exhaustive,
        "proved": design.proved,
        **({"thin": True} if design.thin else {}),
        "obstacle": details_of(design).obstacle,
        "integration_error": saved.finite_or_none(design.integration_error),
    }


def _exact_fields(exact: Any) -> saved.Record:
    """Return the keys that only an exact design has."""
    details = details_of(exact)
    return {
        "kind": "exact",
        **({"origin": "given"} if details.origin == "given" else {}),
        "counts": exact.counts,
        "efficiency": saved.finite_or_none(exact.efficiency),
        "grid": exact.grid,
        **({"trials": details.trials} if details.trials > 1 else {}),
        **({"optima": details.optima} if has_optima_of_its_own(exact) and details.optima else {}),
        **({"given": details.given} if details.given else {}),
        **saved.groupings_record(details.groupings, runs_of(exact).blocks),
    }


def has_optima_of_its_own(result: Result) -> bool:
    """Return whether a worst case is against optima that its saved conditions would not give again.

    They are the approximate design's, whose earlier runs did not yet have the new blocks' covariance.
    """
    details = details_of(result)
    return result.robust == "maximin" and bool(details.groupings) and details.conditions.earlier is not None


def _recorded(result: Result, study: Study | None, nodes: Theta | None) -> Recorded:
    """Return a criterion that is code as its gradients at the saved values of theta."""
    if isinstance(criterion := result.criterion, Recorded):
        return criterion
    study = study or study_of(result)
    draws = study.in_order(nodes if isinstance(nodes, Draws) else study.sample())
    gradients = gradients_of(criterion, study.context(draws, np.ones(len(draws))))
    return Recorded(criterion.name, int(criterion.power), draws[:, : study.size], gradients)
