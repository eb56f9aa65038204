"""Sphinx's settings, for ``sphinx-build -W -c docs . build/site``."""

import re
from pathlib import Path
from typing import Any

from docutils import nodes
from numpydoc.xref import DEFAULT_LINKS

import jtri_manopt

project = html_title = "jtri_manopt"
release = jtri_manopt.__version__
extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # It brings MathJax and its fonts.
]

# The source is the whole clone, so links are the same here as on a git host.
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/reference/**.rst", "notebooks/*"]
exclude_patterns = [".*", "build", "docs/reference/templates"]
myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
smartquotes = False

# The notebooks are stored with their outputs, and `run_examples` runs the pages.
nb_execution_mode = "off"
nb_execution_in_temp = nb_execution_raise_on_error = nb_merge_streams = True
nb_execution_timeout = 300

default_role = "py:obj"
add_module_names = False
toc_object_entries_show_parents = "hide"
templates_path = [str(Path(__file__).parent / "reference" / "templates")]
autodoc_typehints = "none"  # The docstrings give the types, with shapes.
autodoc_member_order = "groupwise"
numpydoc_show_class_members = False
numpydoc_xref_param_type, numpydoc_xref_ignore = True, "all"

html_theme = "furo"
html_extra_path = ["reference/index.html"]
html_static_path, html_css_files = ["reference/site.css"], ["site.css"]
html_copy_source = html_show_copyright = False

# Other projects' types are plain links, so the build needs no network.
_NUMPY = "https://numpy.org/doc/stable/"
_PYMANOPT = "https://pymanopt.org/docs/stable/"
_FOREIGN = {
    "ndarray": _NUMPY + "reference/generated/numpy.ndarray.html",
    "array_like": _NUMPY + "glossary.html#term-array_like",
    "numpy.random.Generator": _NUMPY + "reference/random/generator.html",
    "pymanopt.Problem": _PYMANOPT + "problem.html",
    "Optimizer": _PYMANOPT + "optimizers.html",
    "Manifold": _PYMANOPT + "manifolds.html",
}
_OWN = {
    name: f"{module.__name__}.{name}"
    for module in (
        jtri_manopt.batch,
        jtri_manopt.tensor,
        jtri_manopt.certificates,
        jtri_manopt,
    )
    for name in module.__all__
}
# Built-in types stay plain text. For the others, `link_by_name` finds the page.
numpydoc_xref_aliases = {name: name for name in DEFAULT_LINKS}
numpydoc_xref_aliases |= {name: f":obj:`{name}`" for name in [*_FOREIGN, *_OWN]}

_NOTEBOOK_HEAD = """---
file_format: mystnb
kernelspec: {name: python3, display_name: Python}
mystnb: {execution_mode: force}
---
"""
_COMMAND_CELL = r"""\g<0>
```{code-cell} ipython3
:tags: [remove-input]
%run -m \1
```
"""


def run_examples(app: Any, name: str, source: list[str]) -> None:
    """Make a page's examples the cells of a notebook, so that their output shows."""
    text, count = re.subn(
        "^```python$", "```{code-cell} ipython3", source[0], flags=re.M
    )
    if count:
        text = re.sub(r"^```sh\npython -m (.*)\n```\n", _COMMAND_CELL, text, flags=re.M)
        source[0] = _NOTEBOOK_HEAD + text


def add_menu(app: Any, name: str, source: list[str]) -> None:
    """Append the menu to the README, where a git host would show it as code."""
    if name == root_doc:
        source[0] += "\n```{eval-rst}\n.. include:: docs/reference/menu.txt\n```\n"


def skip_foreign(app: Any, what: str, name: str, member: Any, *_: Any) -> bool | None:
    """Leave out the members that Python or pymanopt define and document."""
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    module = getattr(function, "__module__", None) or ""
    return None if module.startswith("jtri_manopt") else True


def hide_constructor(app: Any, what: str, name: str, member: Any, *_: Any) -> Any:
    """Show no signature for the records that only the package makes."""
    is_record = "Attributes\n" in (doc := member.__doc__ or "")
    if what == "class" and is_record and "Parameters\n" not in doc:
        return "", None
    return None


def link_by_name(app: Any, env: Any, node: Any, text: Any) -> Any:
    """Let a docstring name what any namespace offers, or a type of another project."""
    if (target := node["reftarget"]) in _FOREIGN:
        return nodes.reference("", "", text, refuri=_FOREIGN[target])
    first, dot, member = target.partition(".")
    path = _OWN.get(first, first) + dot + member
    return env.domains["py"].resolve_xref(
        env, node["refdoc"], app.builder, "obj", path, node, text
    )


def setup(app: Any) -> None:
    """Register the hooks."""
    app.connect("autodoc-skip-member", skip_foreign)
    app.connect("autodoc-process-signature", hide_constructor, priority=400)
    app.connect("missing-reference", link_by_name)
    app.connect("source-read", run_examples)
    app.connect("source-read", add_menu)
