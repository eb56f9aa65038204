"""Sphinx's settings, for ``sphinx-build -W -c docs . build/site``."""

from typing import Any

import jtri_manopt

project = html_title = "jtri_manopt"
release = jtri_manopt.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]

# The source is the whole clone, so links are the same here as on a git host.
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/reference/*.rst"]
exclude_patterns = [".*", "build"]
myst_heading_anchors = 4
smartquotes = False

default_role = "py:obj"
add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_typehints = "none"  # The docstrings give the types, with shapes.
autodoc_member_order = "groupwise"
autodoc_default_options = {"members": True, "inherited-members": True}
numpydoc_show_class_members = False

html_theme = "furo"
html_extra_path = ["reference/index.html"]
html_copy_source = html_show_copyright = False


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


def link_from_the_top(app: Any, env: Any, node: Any, text: Any) -> Any:
    """Let a docstring in any namespace name what the top one offers."""
    target = f"jtri_manopt.{node['reftarget']}"
    return env.domains["py"].resolve_xref(
        env, node["refdoc"], app.builder, "obj", target, node, text
    )


def setup(app: Any) -> None:
    """Register the hooks."""
    app.connect("autodoc-skip-member", skip_foreign)
    app.connect("autodoc-process-signature", hide_constructor, priority=400)
    app.connect("missing-reference", link_from_the_top)
    app.connect("source-read", add_menu)
