import doctest

import atrl

project, author, release = "atrl", "The atrl developers", atrl.__version__
copyright = "2026, the atrl developers"
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "sphinx.ext.napoleon",
    "matplotlib.sphinxext.plot_directive",
]
default_role = "py:obj"
exclude_patterns = ["_build"]
html_theme, html_title = "furo", "atrl"
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_ivar, napoleon_use_rtype = True, False
plot_formats = [("png", 110)]
plot_html_show_formats = plot_html_show_source_link = False
doctest_global_setup = """
import contextlib, tempfile
folder = contextlib.ExitStack()
folder.enter_context(contextlib.chdir(folder.enter_context(tempfile.TemporaryDirectory())))
"""
doctest_global_cleanup = "folder.close()"
doctest_default_flags = doctest.NORMALIZE_WHITESPACE
add_module_names = False
html_static_path, html_css_files = ["_static"], ["tables.css"]
