"""The settings of Sphinx, for `make docs`.

The source folder is the root of the repository. A relative link from a page to an executed notebook
in figures/paper therefore works both in the repository and in the built site.
"""

import tthjb

project = "tthjb"
author = "The tthjb project"
release = tthjb.__version__

root_doc = "docs/index"
include_patterns = ["docs/**", "figures/paper/*.ipynb", "figures/paper/scorecard.md"]
exclude_patterns = [".*", "build", "data", "**/.ipynb_checkpoints"]

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
default_role = "literal"
smartquotes = False  # quotation marks in the docstrings enclose Python strings

myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_merge_streams = True
nb_render_markdown_format = "myst"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_custom_sections = [
    ("Galerkin options", "params_style"),
    ("Trajectory options", "params_style"),
]
napoleon_use_ivar = True

html_theme = "furo"
html_title = "tthjb"
html_show_copyright = False
