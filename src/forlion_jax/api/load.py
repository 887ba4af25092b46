"""Opening a saved design."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import DesignError, finite_array, instance, number, shares, whole
from ..models.base import Model
from ..report import saved
from ..runtime import entry_point
from ..space.region import Region, Space
from .results import Design, ExactDesign


@entry_point
def load(
    path: str | os.PathLike[str], *, model: Model | None = None, space: Space | None = None
) -> Design | ExactDesign:
    """The design that `save` wrote.

    A saved design holds no code. Its tables and figures come back, and so does a formula model. To do more
    with a design whose model is an `hfunc`, pass that `model`. A `model` or `space` that is not the saved
    design's is refused.
    """
    instance("The path", path, (str, os.PathLike), "a string or a Path")
    record = saved.read(Path(path))
    try:
        design = _rebuild(record, model)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise DesignError(f"{path} is damaged ({cause}). Restore it, or solve the problem again.") from None
    remedy = "Pass the one that it was made for; to judge its points under another, use `evaluate`."
    if space is not None:
        instance("`space`", space, Space, "a Space")
        if saved.space_record(space) != saved.space_record(design.space):
            raise DesignError(f"`space` is not the saved design's, which is {design.space}. {remedy}")
    if model is not None:
        log_det = design._problem().log_det(design.points, design._shares())
        if not np.isclose(
            log_det, design.log_det, rtol=0, atol=1e-5 + 10 * record.get("integration_error", 1e-4)
        ):
            raise DesignError(
                f"`model` gives log det {log_det:.8g}, not the saved {design.log_det:.8g}. {remedy}"
            )
    return design


def _rebuild(record: dict[str, Any], model: Model | None) -> Design | ExactDesign:
    space = saved.space_from(record["space"])
    points = Region(space).encode("its points", record["points"])
    common: dict[str, Any] = {
        "points": points,
        "log_det": -np.inf if record["log_det"] is None else number("log_det", record["log_det"]),
        "information": finite_array("information", record["information"]),
        "model": saved.model_from(record["model"], space) if model is None else model,
        "space": space,
        "theta": saved.theta_from(record["theta"]),
        "_note": str(record["note"]),
    }
    if record["kind"] == "exact":
        counts = np.array([whole("A count", count, 1) for count in record["counts"]])
        shares("`counts`", counts, len(points), "point")
        efficiency = number("efficiency", record["efficiency"])
        return ExactDesign(**common, counts=counts, efficiency=efficiency, grid=dict(record["grid"]))
    weights = finite_array("`weights`", record["weights"])
    if not np.allclose(shares("`weights`", weights, len(points), "point"), weights):
        raise DesignError("its weights do not sum to 1")
    return Design(
        **common,
        weights=weights,
        _origin=str(record["origin"]),
        efficiency_bound=number("efficiency_bound", record["efficiency_bound"]),
        converged=record["converged"] is True,
        iterations=whole("iterations", record["iterations"], 0),
        exhaustive=record["exhaustive"] is True,
        integration_error=number("integration_error", record["integration_error"]),
    )
