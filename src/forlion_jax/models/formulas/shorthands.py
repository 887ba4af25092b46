"""R's shorthands in a formula, written out: a left-hand side, `.`, `quad()` and `factor()`."""

import re
from collections.abc import Callable, Iterator, Sequence

from ...base import limits
from ...base.errors import DesignError

TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[\w.]+\(?|.""", re.DOTALL)


def written_out(formula: str, factors: Sequence[str], has_square: Callable[[str], bool]) -> str:
    """Return the right-hand side of a formula, with its shorthands expanded.

    `has_square` says whether an argument of `quad` takes enough values to have a quadratic term.
    """
    pieces, left = list(_pieces(formula)), []
    if pieces.count("~") > 1:
        raise DesignError(f"The formula {formula!r} has more than one '~'. Write it like 'y ~ a * b'.")
    if "~" in pieces:
        left, pieces = pieces[: pieces.index("~")], pieces[pieces.index("~") + 1 :]
    responses = {token.strip("`") for token in TOKEN.findall("".join(left))}
    every_factor = [_quoted(name) for name in factors if name not in responses]
    text = ""
    for piece in pieces:
        if piece == ".":
            text += f"({' + '.join(every_factor)})"
        elif piece.startswith("quad(") and piece.endswith(")"):
            text += _quadratic(_arguments(piece, every_factor), has_square)
        else:
            text += _with_c(piece)
        limits.TEXT.check("The formula, once written out,", len(text))
    return text


def _pieces(text: str) -> Iterator[str]:
    """Yield the names and signs of a formula. A call, or arithmetic in braces, is one piece."""
    piece, depth = "", 0
    for token in TOKEN.findall(text):
        piece += token
        if token == "{" or (token.endswith("(") and (depth or token != "(")):
            depth += 1
        elif depth and token in ")}":
            depth -= 1
        if not depth:
            yield piece
            piece = ""
    yield piece


def _arguments(call: str, every_factor: list[str]) -> list[str]:
    """Return the distinct arguments of a call of `quad`, with `.` standing for every factor."""
    pieces = [piece for piece in _pieces(call[len("quad(") : -1]) if piece.strip()]
    listed = pieces[::2]
    if len(pieces) % 2 == 0 or set(pieces[1::2]) - {","}:
        raise DesignError(
            f"Cannot read {call}. Write quad(.) for every factor, or list some, as in quad(a, b)."
        )
    arguments = [name for piece in listed for name in (every_factor if piece == "." else [_with_c(piece)])]
    return list(dict.fromkeys(arguments))


def _quadratic(parts: list[str], has_square: Callable[[str], bool]) -> str:
    """Return the full quadratic in `parts`, in R's order: main effects, squares, and then products."""
    squares = [f"I({part}**2)" for part in parts if has_square(part)]
    products = [f"({' + '.join(parts)})**2"] * (len(parts) > 1)
    return f"({' + '.join(parts + squares + products)})"


def _with_c(piece: str) -> str:
    """Return the piece with R's `factor(` or `as.factor(` respelled as `C(`."""
    return re.sub(r"^(as\.)?factor\(", "C(", piece)


def _quoted(name: str) -> str:
    """Return a factor's name quoted for a formula, whatever characters it holds."""
    return f"Q({name!r})" if "`" in name else f"`{name}`"
