"""Everything public has a docstring that names its arguments and its result, an example that runs, and a page."""

import doctest
import enum
import inspect
import re

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from oracle import ROOT
from test_public import RETURNED_ONLY, owners

import vega_jax as vj


def members(kind):
    """Our public methods and properties of a class."""
    ours = [base for base in inspect.getmro(kind) if base.__module__.startswith("vega_jax")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    return {name: getattr(kind, name) for name in sorted(names)}


MEMBERS = {
    f"{name}.{own}": member
    for name, kind in owners().items()
    if inspect.isclass(kind)
    for own, member in members(kind).items()
}
# scikit-learn adds set_fit_request and the like, and algorithms share their methods.
METHODS = {own: name for name, own in MEMBERS.items() if inspect.isfunction(own) and not name.endswith("_request")}
PUBLIC = owners() | {name: own for own, name in METHODS.items()}


def described(thing, section):
    """The names that start the entries of a section, as in "x, y: ..."."""
    text = re.search(rf"^{section}:\n((?: {{4}}.*\n)*)", inspect.getdoc(thing) + "\n", re.MULTILINE)
    entries = re.findall(r"^ {4}\**(\w[\w, ]*): \S", text[1], re.MULTILINE) if text else []
    return {name for entry in entries for name in entry.split(", ")}


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_and_result_is_described(name):
    thing = PUBLIC[name]
    if isinstance(thing, enum.EnumType):
        assert described(thing, "Attributes") == set(thing.__members__)
    elif name not in RETURNED_ONLY:
        signature = inspect.signature(thing)
        arguments = set(signature.parameters) - {"self"}
        assert (
            described(thing, "Args") == arguments
            or inspect.isclass(thing)
            and arguments <= described(thing, "Attributes")
        )
        assert inspect.isclass(thing) or signature.return_annotation is None or "\nReturns:\n" in inspect.getdoc(thing)


def test_each_property_is_described():
    assert not [name for name, member in MEMBERS.items() if isinstance(member, property) and not member.__doc__]


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"vj": vj, "np": np, "pd": pd, "jax": jax, "jnp": jax.numpy}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, None)
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    pyplot.close("all")
    assert result.attempted and not result.failed


def test_the_reference_lists_every_name():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))
    assert sorted(re.findall(r"^\.\. auto\w+:: vega_jax\.([\w.]+)", pages, re.MULTILINE)) == sorted(owners())
