"""How `make docs` makes a site of the same Markdown that is read in the repository."""

import re

project = html_title = "flowjump"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_show_copyright = html_copy_source = False
myst_heading_anchors = 4
smartquotes = False

# Docstrings mark code as Markdown does.
default_role = "literal"
napoleon_use_ivar = True
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"


def _without_test_words(app, name, source):
    """A word after a block's language only tells the tests how to run it."""
    source[0] = re.sub(r"(?m)^(```\w+) .*", r"\1", source[0])


def setup(app):
    app.connect("source-read", _without_test_words)
