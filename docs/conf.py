"""Sphinx's settings. `make docs` builds the site, from the output that the pages already hold."""

import sys
from pathlib import Path

from pygments.lexers.special import TextLexer
from sphinx.highlighting import lexers

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from pyrdiag import __version__

project = "pyrdiag"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "docs.api_pages"]

myst_heading_anchors = 4
# Only dashes are made typographic. Quoted values must stay as they can be typed.
smartquotes_action = "D"
lexers["output"] = TextLexer()

default_role = "literal"
add_module_names = False
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_param = False
napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"pyrdiag {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
