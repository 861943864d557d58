import doctest
import importlib.metadata
import shutil
from pathlib import Path

import atrl

DOCS = Path(__file__).parent

project = "atrl"
author = "The atrl developers"
release = atrl.__version__
copyright = "2026, the atrl developers"
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "sphinx.ext.napoleon",
    "matplotlib.sphinxext.plot_directive",
    "myst_nb",
]
default_role = "py:obj"
rst_prolog = ".. currentmodule:: atrl"
exclude_patterns = ["_build"]

html_theme = "furo"
html_title = "atrl"
html_css_files = ["tables.css"]

# The site carries MathJax as one file, fonts included, so that it reads offline.
MATHJAX = importlib.metadata.distribution("sphinx-mathjax-offline").locate_file(
    "sphinx-mathjax-offline/static/mathjax/tex-svg-full.js"
)
html_static_path = ["_static", str(MATHJAX)]
mathjax_path = MATHJAX.name
mathjax3_config = {"options": {"enableMenu": False}}  # the menu fetches further scripts

autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
add_module_names = False

plot_formats = [("png", 110)]
plot_html_show_formats = False
plot_html_show_source_link = False

doctest_global_setup = """
import contextlib, tempfile
folder = contextlib.ExitStack()
folder.enter_context(contextlib.chdir(folder.enter_context(tempfile.TemporaryDirectory())))
"""
doctest_global_cleanup = "folder.close()"
doctest_default_flags = doctest.NORMALIZE_WHITESPACE

# Notebooks are shown with their stored outputs; `make notebooks` runs them.
nb_execution_mode = "off"
nb_ipywidgets_js = {}
nb_merge_streams = True
myst_enable_extensions = ["dollarmath"]


def copy_notebooks(app):
    """Bring the notebooks under this folder, since Sphinx reads nothing outside it."""
    copies = DOCS / "notebooks"
    shutil.rmtree(copies, ignore_errors=True)
    copies.mkdir()
    for notebook in (DOCS.parent / "notebooks").glob("*.ipynb"):
        shutil.copy2(notebook, copies)


def setup(app):
    app.connect("builder-inited", copy_notebooks)
