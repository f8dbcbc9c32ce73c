"""Sphinx's settings for the manual. `make docs` builds it into build/html, without a network."""

import sys
import tomllib
from pathlib import Path

from pygments.lexers.special import TextLexer
from sphinx.highlighting import lexers

DOCS = Path(__file__).parent
sys.path.insert(0, str(DOCS / "_extensions"))

project = "CreativeNet"
release = tomllib.loads((DOCS.parent / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton", "reference"]
myst_heading_anchors = 4  # as on GitHub, so that one link works in both places
myst_enable_extensions = ["attrs_inline", "deflist"]
highlight_language = "text"
lexers["csv"] = TextLexer()  # GitHub knows this language, and Pygments does not
default_role = "literal"  # docstrings put code between single backticks

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give types, with shapes
autodoc_preserve_defaults = True
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"CreativeNet {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = False
