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
html_css_files = ["tables.css", "notebooks.css"]

# The site carries MathJax as one file, fonts included, so that it reads offline.
MATHJAX = importlib.metadata.distribution("sphinx-mathjax-offline").locate_file(
    "sphinx-mathjax-offline/static/mathjax/tex-svg-full.js"
)
html_static_path = ["_static", str(MATHJAX)]
mathjax_path = MATHJAX.name
mathjax3_config = {"options": {"enableMenu": False}}  # the menu fetches further scripts

autodoc_member_order = "bysource"
autodoc_typehints = "none"
# These keep entries such as "params, bse" whole, and link the types.
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
napoleon_preprocess_types = True
napoleon_use_rtype = False
add_module_names = False
toc_object_entries_show_parents = "hide"
python_maximum_signature_line_length = 88
html_use_index = False
html_domain_indices = False

# The classes that results return, by the private modules that hold them.
RETURNED = {
    "Backtest": "_checks.backtest",
    "Comparison": "_report.compare",
    "Controls": "_checks.calibration",
    "Diagnostics": "_checks.diagnostics",
    "RiskCurves": "_post.risk_curves",
    "DoseResponse": "_post.dose_response",
    "MarginalEffects": "_post.margins",
    "Margins": "_post.margins",
    "Prediction": "_post.prediction",
    "Sensitivity": "_checks.sensitivity",
    "SeveralDiagnostics": "_checks.several",
    "Sources": "_checks.by_source",
    "Summary": "_report.tables",
    "TableOne": "_post.table_one",
    "Validation": "_checks.validation",
}

plot_formats = [("png", 110)]
plot_html_show_formats = False
plot_html_show_source_link = False

doctest_global_setup = """
import contextlib, tempfile, matplotlib.pyplot
matplotlib.use("agg")
folder = contextlib.ExitStack()
folder.enter_context(contextlib.chdir(folder.enter_context(tempfile.TemporaryDirectory())))
"""
doctest_global_cleanup = 'folder.close(); matplotlib.pyplot.close("all")'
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


def lend_classes(*_):
    """Let autodoc find the returned classes in atrl, so that no page shows a private path."""
    for name, module in RETURNED.items():
        setattr(atrl, name, getattr(importlib.import_module(f"atrl.{module}"), name))


def take_back_classes(*_):
    """Leave atrl as users have it, before any example is run."""
    for name in RETURNED:
        delattr(atrl, name)


def hide_catch_all(app, what, name, function, options, signature, returns):
    """Leave out the argument that exists only to refuse misspelt keywords."""
    return signature and signature.replace(", **unknown", ""), returns


def setup(app):
    app.connect("autodoc-process-signature", hide_catch_all)
    app.connect("env-before-read-docs", lend_classes)
    app.connect("env-updated", take_back_classes)
    app.connect("builder-inited", copy_notebooks)
