"""A result as the text of a saved design."""

from typing import Any

import numpy as np

from ..backend.settings import entry_point
from ..criteria.recorded import Recorded
from ..files import saved
from ..parameters.align import Theta
from ..parameters.draws import Draws
from .aims import Compromise
from .study import Study


@entry_point
def as_json(result: Any, more: saved.Record | None = None) -> str:
    """Return the text of a saved design, with any `more` keys at its end."""
    return saved.dumps(_record(result) | (more or {}))


def _record(result: Any) -> saved.Record:
    if isinstance(own := result.criterion, Compromise):
        aims = [_record(design) for design in own.designs]
        criterion: Any = {
            "aims": aims,
            "weights": own.weights,
            "labels": own.labels,
            "efficiencies": result._aims,
        }
        return _with_fields(result, criterion, aims[0]["theta"]) | {"model": aims[0]["model"]}
    theta, criterion = saved.theta_record(result.theta), saved.criterion_record(result.criterion)
    if (theta is None and result.theta is not None) or criterion is None:
        # Code cannot be saved, so its results are: a prior's nodes, and the gradients of a target.
        study, nodes = None if result.model is None else result._study(), result.theta
        if study is not None and study.rules:
            nodes = study.at(result.points, result._shares())[2].nodes
        theta = saved.theta_record(nodes)
        criterion = criterion or saved.gradients_record(_recorded(result, study, nodes))
    return _with_fields(result, criterion, theta)


def _with_fields(result: Any, criterion: Any, theta: Any) -> saved.Record:
    return {
        "criterion": criterion,
        "robust": result.robust,
        "points": result.points,
        "value": saved.finite_or_none(result.value),
        "log_det": saved.finite_or_none(result.log_det),
        **result._own_fields(),
        "information": result.information,
        "space": saved.space_record(result.space),
        "digests": saved.code_digests(result.space),
        "model": saved.model_record(result.model, result.space),
        "theta": theta,
        "parameters": result._names,
        **({"known": result._known} if result._known else {}),
        **result._budget._asdict(),
    }


def _recorded(result: Any, study: Study | None, nodes: Theta | None) -> Recorded:
    if isinstance(criterion := result.criterion, Recorded):
        return criterion
    study = study or result._study()
    draws = study.in_order(nodes if isinstance(nodes, Draws) else study.sample())
    gradients = criterion._gradients(study.context(draws, np.ones(len(draws))))
    return Recorded(criterion.name, int(criterion.power), draws[:, : study.size], gradients)
