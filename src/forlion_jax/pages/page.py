"""A page of HTML that needs no other file. Every text that goes in is escaped."""

import base64
import html
from collections.abc import Callable
from typing import Any

from ..base.errors import DesignError
from ..report.tables import Summary, marked_up

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2530; background: #fff; max-width: 54rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.7rem; line-height: 1.3; }
h2 { font-size: 1.2rem; margin-top: 2.4rem; padding-bottom: .2rem; border-bottom: 1px solid #d5dce3; }
.part { font-size: 1.45rem; margin-top: 4rem; border-bottom: 2px solid #1c2530; }
.lead { font-size: 1.1rem; font-weight: 600; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-size: .92rem; font-variant-numeric: tabular-nums;
  overflow-wrap: normal; }
th, td { padding: .15rem .7rem; text-align: right; }
th { border-bottom: 1px solid #1c2530; }
tbody tr:nth-child(even) { background: #f3f6f9; }
figure { margin: 1.5rem 0; break-inside: avoid; }
img { max-width: 100%; }
figcaption { color: #4a5663; font-size: .92rem; }
code { font-size: .92em; }
pre { background: #f3f6f9; padding: .8rem; font-size: .85rem; white-space: pre-wrap; }
.warning { background: #fff3e8; border-left: 4px solid #c2410c; padding: .5rem .8rem; }
</style>
"""


class Page:
    """An HTML page that is built by appending elements in order."""

    def __init__(self, title: str) -> None:
        self._parts = [_HEAD, _tag("title", title), _tag("h1", title)]

    def heading(self, text: str) -> None:
        """Add a section's heading."""
        self._parts.append(_tag("h2", text))

    def part(self, text: str) -> None:
        """Add a larger heading, which sets off all that follows."""
        self._parts.append(_tag("h2", text, ' class="part"'))

    def lead(self, text: str) -> None:
        """Add a paragraph in bold."""
        self._parts.append(f'<p class="lead">{marked_up(text)}</p>')

    def paragraph(self, text: str) -> None:
        """Add a plain paragraph."""
        self._parts.append(f"<p>{marked_up(text)}</p>")

    def warning(self, text: str) -> None:
        """Add a paragraph that is highlighted as a warning."""
        self._parts.append(f'<p class="warning">{marked_up(text)}</p>')

    def code(self, text: str) -> None:
        """Add a block of preformatted text."""
        self._parts.append(_tag("pre", text))

    def table(self, summary: Summary) -> None:
        """Add a table with its title and notes."""
        self._parts.append(summary.html())

    def figure(self, plot: Any, name: str, caption: str) -> None:
        """Add a plot as an embedded SVG image, with `name` as its alternative text."""
        image = f'<img alt="{html.escape(name)}" src="{_address("image/svg+xml", plot.image("svg"))}">'
        self._parts.append(f"<figure>{image}{_tag('figcaption', caption)}</figure>")

    def drawn(self, draw: Callable[[], Any], name: str, caption: str) -> None:
        """Add the plot that `draw` makes, or a warning if it fails, so that the user still gets the page."""
        try:
            self.figure(draw(), name, caption)
        except DesignError as error:
            self.warning(f"{name} could not be drawn. {error}")

    def attachment(self, name: str, content: bytes, note: str) -> None:
        """Add a link that downloads `content`, which is embedded in the page, as a file called `name`."""
        link = f' download="{html.escape(name)}" href="{_address("application/octet-stream", content)}"'
        self._parts.append(f"<p>{_tag('a', name, link)} {html.escape(note)}</p>")

    def text(self) -> str:
        """Return the HTML of the whole page."""
        return "\n".join([*self._parts, "</html>\n"])


def _tag(name: str, text: str, attributes: str = "") -> str:
    """Return an element that holds this text, escaped."""
    return f"<{name}{attributes}>{html.escape(text)}</{name}>"


def _address(kind: str, content: bytes) -> str:
    """Return the base64 data URL of some content, whose media type is `kind`."""
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
