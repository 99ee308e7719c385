"""Sphinx's settings. Neither the build nor the pages fetch anything, so both work on an instrument's closed network."""

import os
import sys
from importlib import metadata
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from docs.tools.examples import ENVIRONMENT

os.environ.update(ENVIRONMENT, COLUMNS="88")  # before autodoc imports Ophyd; the width is that of --help

project = "bluesky-loggp"
author = "the bluesky-loggp developers"
copyright = f"2026, {author}"
release = metadata.version(project)

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "docs.tools.reference",
    "docs.tools.tutorials",
]
exclude_patterns = ["pictures", "tools"]
myst_heading_anchors = 3

default_role = "literal"
add_module_names = False
autodoc_member_order = "groupwise"
autodoc_typehints = "none"  # the docstrings give the types in words; aliases such as ArrayLike expand to many lines
autosummary_generate = False
napoleon_google_docstring = False
# Types are given in words, such as "rows of h, k, l and en", so they must not be looked up as names.
napoleon_use_param = False
napoleon_use_keyword = False
napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
