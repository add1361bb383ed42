"""The settings of the manual's site, which scripts/docs builds."""

import sys
from pathlib import Path

import darcyx

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "scripts" / "manual"))

project, release = "darcyx", darcyx.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "equations", "navigation"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # it would turn the dashes of options into one
default_role = "literal"  # docstrings mark code with single backticks
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"darcyx {release}"
html_math_renderer = "svg"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_show_copyright = html_show_sphinx = html_copy_source = False
