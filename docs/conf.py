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
add_module_names = False
html_static_path = ["_static"]
html_theme_options = {
    "page_width": "1140px",
    "sidebar_width": "250px",
    "body_max_width": "none",
    "font_family": "system-ui, sans-serif",
    "font_size": "16px",
}
