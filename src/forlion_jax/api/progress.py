"""The progress bar."""

import contextlib
import math
import sys
from collections.abc import Callable, Iterator

from ..base.errors import DesignError
from ..report.tables import percent_at_least


@contextlib.contextmanager
def progress_bar(wanted: bool | None, tol: float) -> Iterator[Callable[[int, float], None]]:
    """Yields the function to call each round. The bar counts the digits of the bound that are won."""
    if wanted not in (None, True, False):
        raise DesignError(f"`progress` must be True, False or None, not {wanted!r}.")
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    watched = hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield lambda points, excess: None
        return
    from tqdm import tqdm

    digits = max(-math.log10(tol), 1.0)
    layout = "Searching {percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"
    with tqdm(total=digits, bar_format=layout, leave=False, miniters=0, delay=0 if wanted else 1) as bar:

        def show(points: int, excess: float) -> None:
            bar.set_postfix_str(
                f"{points} settings, efficiency about {percent_at_least(1 / (1 + excess))}", refresh=False
            )
            bar.update(max(min(-math.log10(max(excess, tol)), digits * 0.999) - bar.n, 0))

        yield show
