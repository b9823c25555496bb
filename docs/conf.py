"""Sphinx's settings for `make docs`. Its root is the repository's, so that links suit plain Markdown too."""

import inspect
import re

import vega_jax

project, release = "vega-jax", vega_jax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/**"]
html_theme, html_title, html_show_copyright = "furo", "vega-jax", False
html_extra_path = ["index.html"]
myst_heading_anchors = 3
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_default_options = {"members": True, "inherited-members": True}
default_role, smartquotes = "code", False
napoleon_use_ivar, napoleon_use_rtype, napoleon_attr_annotations = True, False, False
toc_object_entries_show_parents = "hide"


def with_contents(app, name, source):
    """The README's lists of pages become the site's menu."""
    if name == root_doc:
        for caption, table in re.findall(r"^\| ([A-Z][\w ]+) \| about \|\n((?:\|.*\n)+)", source[0], re.MULTILINE):
            pages = "".join(
                f"{title} <{page}>\n" for title, page in re.findall(r"^\| \[(.+?)\]\((\S+)\.md\)", table, re.MULTILINE)
            )
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}```\n"
    elif name == "docs/reference/index":
        pages = "\n".join(re.findall(r"\]\((\w+)\.md\)", source[0]))
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{pages}\n```\n"


def is_skipped(app, what, name, member, skip, options):
    """Fields are listed in their class's docstring, and scikit-learn's methods in its own manual."""
    function = member.fget if isinstance(member, property) else member
    is_ours = inspect.isfunction(function) and function.__module__.startswith("vega_jax")
    return skip or not is_ours


def setup(app):
    app.connect("source-read", with_contents)
    app.connect("autodoc-skip-member", is_skipped)
