"""The settings of Sphinx, for `make docs`.

The source folder is the root of the repository. A relative link from a page to an executed notebook
in figures/paper therefore works both in the repository and in the built site.
"""

import json

from sphinx.application import Sphinx

import tthjb

project = "tthjb"
author = "The tthjb project"
release = tthjb.__version__

root_doc = "docs/index"
include_patterns = ["docs/**", "figures/paper/*.ipynb", "figures/paper/scorecard.md"]
exclude_patterns = [".*", "build", "data", "**/.ipynb_checkpoints"]

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
extensions.append("sphinx-mathjax-offline")  # copies MathJax into the site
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
html_static_path = ["static"]
html_css_files = ["tables.css"]
html_extra_path = ["site"]  # the index page at the root of the site


def describe_pictures(app: Sphinx, name: str, source: list[str]) -> None:
    """MyST-NB reads a picture's alternative text from its cell, and not from its output."""
    if app.env.doc2path(name).suffix != ".ipynb":
        return
    notebook = json.loads(source[0])
    for cell in notebook["cells"]:
        for output in cell.get("outputs", []):
            if text := output.get("metadata", {}).get("image/png", {}).get("alt"):
                cell["metadata"]["mystnb"] = {"image": {"alt": text}}
    source[0] = json.dumps(notebook)


def setup(app: Sphinx) -> None:
    app.connect("source-read", describe_pictures)
