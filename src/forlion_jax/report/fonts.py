"""The system's fonts, for characters that matplotlib's own lacks, such as Chinese and Japanese ones."""

import contextlib
import functools

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

_MOST_FONTS = 4


def lacking(text: str, path: str) -> frozenset[str]:
    """Return the characters of `text` that the font in this file cannot draw."""
    font = font_manager.get_font(path)
    return frozenset(c for c in set(text) if c.isprintable() and not font.get_char_index(ord(c)))


@functools.lru_cache(64)
def families_for(characters: frozenset[str]) -> tuple[list[str], frozenset[str]]:
    """Return a few font families that cover these characters, and the characters that they still lack."""
    covered = {}
    # matplotlib's own list is from when it first ran, and misses any font that was installed since.
    for path in sorted(font_manager.findSystemFonts()):
        with contextlib.suppress(OSError, RuntimeError, NotImplementedError):
            font = FT2Font(path)
            if font.scalable and "lastresort" not in font.family_name.lower().replace(" ", ""):
                drawable = frozenset(c for c in characters if font.get_char_index(ord(c)))
                plain = font.style_name in ("Regular", "Book"), "serif" not in font.family_name.lower()
                covered[path] = drawable, plain
    families: list[str] = []
    while covered and characters and len(families) < _MOST_FONTS:
        path = max(covered, key=lambda path: (len(covered[path][0] & characters), covered[path][1]))
        if not (drawable := covered.pop(path)[0] & characters):
            break
        with contextlib.suppress(OSError, RuntimeError, NotImplementedError):
            if not any(entry.fname == path for entry in font_manager.fontManager.ttflist):
                font_manager.fontManager.addfont(path)
            families.append(FT2Font(path).family_name)
            characters -= drawable
    return families, characters
