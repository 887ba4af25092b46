"""The figures by which choice designs are compared: the D-error, and how often each level is shown."""

import numpy as np

from ..analysis.precision import Precision
from ..analysis.targets import Target
from ..api.results.base import runs_of, study_at
from ..api.results.exact import ExactDesign
from ..backend.settings import entry_point
from ..report.tables import Summary, exact_cells, significant
from ..space.factors import Discrete, as_settings
from ..space.space import attributes, set_size_of


@entry_point
def d_error(exact: ExactDesign) -> float:
    """Return det(V)^(1 / p), or its mean over draws. V is the covariance from one answer to each set."""
    precision, runs = Precision(study := study_at(exact, None), runs_of(exact)), runs_of(exact)
    every = Target(np.tile(np.eye(study.size), (len(precision.draws), 1, 1)))
    roots, estimable = precision.estimates(every, runs.counts.sum())
    errors = np.exp(2 * np.linalg.slogdet(roots)[1] / study.size)
    return float(precision.weights @ np.where(estimable.all(axis=1), errors, np.inf))


def d_error_line(exact: ExactDesign) -> str:
    """Return a sentence with the D-error, or "" unless the design is one model's questionnaire."""
    if set_size_of(exact.space) == 1 or exact.aims is not None:
        return ""
    is_local = isinstance(exact.theta, np.ndarray)
    name = "D-error" if is_local else "DB-error, the mean D-error over the parameters' values,"
    counted = " It counts what was known before." * (
        exact.existing is not None or exact.prior_information is not None
    )
    return f"The {name} is {significant(d_error(exact), 4)}, for one answer to each set.{counted}"


def levels_shown(exact: ExactDesign) -> Summary:
    """Return the table of how many alternatives have each level of each attribute."""
    factors, rows = attributes(exact.space), []
    alternatives = exact.points.reshape(-1, len(factors))
    counts = exact.counts.repeat(set_size_of(exact.space))
    for (name, factor), column in zip(factors.items(), alternatives.T, strict=True):
        codes = factor.codes if isinstance(factor, Discrete) else np.unique(column)
        levels = exact_cells(as_settings(factor, codes))
        rows += [
            (name, level, f"{counts[column == code].sum():,}")
            for code, level in zip(codes, levels, strict=True)
        ]
    note = (
        "The levels need not be shown equally often. A level in the middle of a straight line tells little, "
        "and so does one that would settle the choice."
    )
    return Summary(
        "", list(zip(["attribute", "level", "times shown"], zip(*rows, strict=True), strict=True)), [note]
    )
