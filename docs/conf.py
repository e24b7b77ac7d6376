"""Sphinx's settings."""

import sys
from pathlib import Path

import countmodels

sys.path.insert(0, str(Path(__file__).parent))

project = "countmodels"
release = countmodels.__version__
html_theme = "furo"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "executed"]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
numpydoc_show_class_members = False
# The manual is built with the latest NumPy and pandas, which sktime excludes.
autodoc_mock_imports = ["skpro", "sktime"]
autodoc_typehints = "none"
autodoc_member_order = "alphabetical"
autodoc_default_options = {
    "members": True,
    # Our own bases' members are shown, and those of statsmodels and the standard library are not.
    "inherited-members": "GenericLikelihoodModel, LikelihoodModel, Model, LikelihoodModelResults, "
    "Results, Mapping, DataFrame, NDFrame, PandasObject, DirNamesMixin, IndexingMixin, OpsMixin, "
    "BaseException, object",
}


def hide_private_constructors(app, what, name, obj, options, signature, annotation):
    """Users build models. Every other class comes from a method."""
    if what == "class" and not hasattr(obj, "from_formula"):
        return "", None
    return None


def setup(app):
    app.connect("autodoc-process-signature", hide_private_constructors, priority=900)
