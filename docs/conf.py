"""How `make docs` makes a site of the same Markdown that is read in the repository."""

import re

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.util import logging

project = html_title = "flowjump"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_show_copyright = html_copy_source = False
myst_heading_anchors = 4
smartquotes = False

# Formulas become MathML at build time, so a reader needs neither a network nor scripts.
# Prices such as "$5 or $6" stay text, since a formula may not end in a space or touch a digit.
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False
html_math_renderer = "mathml"
html_static_path = ["math.css"]
html_css_files = ["math.css"]

# Docstrings mark code as Markdown does.
default_role = "literal"
napoleon_use_ivar = True
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"


def _without_test_words(app, name, source):
    """A word after a block's language only tells the tests how to run it."""
    source[0] = re.sub(r"(?m)^(```\w+) .*", r"\1", source[0])


def _write_mathml(writer, node):
    """Faulty LaTeX is a warning, which fails the build."""
    block = isinstance(node, nodes.math_block)
    try:
        mathml = LatexToMathML().convert_with_local_state(node.astext(), displaystyle=block)
    except LatexError as error:
        logging.getLogger(__name__).warning("%s", error, location=node)
    else:
        writer.body.append(f'<div class="formula">{mathml}</div>' if block else mathml)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
    app.connect("source-read", _without_test_words)
