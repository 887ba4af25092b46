"""The site that `make docs` builds. Its source is the whole repository, so that links work in both places."""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

project = "forlion-jax"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["README.md", "docs/**", "notebooks/*.ipynb"]

nb_execution_mode = "off"  # the notebooks are stored with their output, and the tests run them
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
smartquotes = False  # docstrings quote strings that readers will copy
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True

html_theme = "furo"
html_title = project
html_show_copyright = False
html_math_renderer = "mathml"  # Browsers typeset MathML themselves, so the site needs no network.
MATH_STYLE = "font-family: 'STIX Two Math', 'Cambria Math', 'DejaVu Math TeX Gyre', math"


def write_as_mathml(translator: HTML5Translator, node: nodes.Element) -> None:
    """Write an equation into the page as MathML."""
    is_block = isinstance(node, nodes.math_block)
    spaced = node.astext().replace(r"\log ", r"\,\log\,")  # The converter leaves out TeX's thin spaces.
    mathml = convert(spaced, display="block" if is_block else "inline")
    mathml = mathml.replace("<math ", f'<math style="{MATH_STYLE}" ', 1)
    translator.body.append(f'<div style="padding: 0.6em 0">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    """Register the writer of equations with Sphinx."""
    app.add_html_math_renderer("mathml", (write_as_mathml, None), (write_as_mathml, None))
