"""Sphinx settings, for ``sphinx-build -W docs docs/_build``."""

import control_gchi2

project = "control_gchi2"
release = control_gchi2.__version__
copyright = "2026, the control_gchi2 developers"

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
numpydoc_show_class_members = False
html_theme_options = {"page_width": "1100px", "fixed_sidebar": True}
