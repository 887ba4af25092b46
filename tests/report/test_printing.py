"""Figures have the digits that a reader can use, and never claim too much."""

import numpy as np
import pytest

from forlion_jax.report import tables


@pytest.mark.parametrize(
    ("share", "bound", "plain"),
    [
        (1, "100%", "100%"),
        (1 - 1e-15, "100%", "100%"),
        (1 - 1e-9, "at least 99.9%", "99.9%"),
        (0.98799, "at least 98.7%", "98.8%"),
        (0.57, "at least 57%", "57%"),
        (0, "at least 0%", "0%"),
    ],
)
def test_percentages(share, bound, plain):
    assert (tables.at_least(share), tables.percent(share)) == (bound, plain)
    assert tables.at_least(share, proved=False) == bound.replace("100%", "at least 99.9%")


@pytest.mark.parametrize(
    ("column", "width", "shown"),
    [
        ([150, 184.9998, 220], 70, "150 185 220"),
        ([-1, -2e-5, 1], 2, "-1 0 1"),
        ([0, 0.0013, 1000], 1000, "0 0.0013 1000"),
        ([2010, 2010.53, 2011], 1, "2010.00 2010.53 2011.00"),
        ([400, 1200, 2931.7], 3600, "400.0 1200.0 2931.7"),
        ([1e-9, 3.33333333e-9], 1e-8, "1e-09 3.3333e-09"),
        ([0.0123], 1000, "0.0123"),
    ],
)
def test_settings(column, width, shown):
    assert tables.rounded_cells(np.array(column, float), width) == shown.split()


def test_wide_characters_keep_their_columns():
    text = tables.Summary("", [("温度", ["1", "12345"]), ("n", ["2", "3"])]).text()
    assert text.splitlines() == ["   温度  n", "      1  2", "  12345  3"]
