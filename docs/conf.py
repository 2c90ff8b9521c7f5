"""Settings of the site that ``make docs`` builds."""

import logging
from typing import Any

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx
from sphinx.highlighting import lexers
from sphinx.util.inspect import signature, stringify_signature

import qgnn
from qgnn.backends import Backend

# Some imports transpile circuits, which would be logged pass by pass.
logging.getLogger("qiskit").setLevel(logging.WARNING)

project, release = "qgnn", qgnn.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "qgnn", False
html_static_path, html_css_files = ["_static"], ["wide.css"]
myst_heading_anchors = 3
# These are the two forms of maths that a repository's web view renders too.
myst_enable_extensions, myst_fence_as_directive = ["dollarmath"], ["math"]
# The tests run the notebooks, and the site shows their stored outputs.
nb_execution_mode = "off"
exclude_patterns = ["notebooks/runs", "**/.ipynb_checkpoints"]
napoleon_custom_sections = [("Attributes", "params_style")]
autodoc_default_options = {"members": True}
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
python_maximum_signature_line_length = 200
lexers["csv"] = TextLexer()


def _keep_spreads_whole(app: Sphinx, page: str, source: list[str]) -> None:
    """Keep a narrow column from breaking a figure such as 84.5 ± 0.5 over two lines."""
    source[0] = source[0].replace(" ± ", "\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}")


def _constructor_of_backend(app: Sphinx, kind: str, name: str, thing: object, *_: object) -> Any:
    """Sphinx would show the signature of ``Backend.__new__``, which takes anything."""
    if kind == "class" and isinstance(thing, type) and issubclass(thing, Backend):
        constructor = signature(thing.__init__, bound_method=True)
        return stringify_signature(constructor, False, False), None
    return None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-signature", _constructor_of_backend)
    app.connect("source-read", _keep_spreads_whole)
