"""Released names, arguments and flags keep working.

`public.json` holds them as they were released. After adding some, write it anew: `python tests/test_public.py`.
"""

import argparse
import enum
import inspect
import json
from pathlib import Path

import pytest

import vega_jax as vj
from vega_jax._cli.arguments import parser

PINNED = Path(__file__).with_name("public.json")
RETURNED_ONLY = ("Fit", "Bootstrap", "EstimatorBootstrap", "SoftSolution")  # users never construct these


def arguments(function):
    """Each argument's place (or * if it has none) and default."""
    found = {}
    for place, (name, given) in enumerate(inspect.signature(function).parameters.items()):
        where = {given.KEYWORD_ONLY: "*", given.VAR_KEYWORD: "**"}.get(given.kind, place)
        found[name] = f"{where}" if given.default is given.empty else f"{where} = {given.default!r}"
    return found


def owners():
    """Each public function and class, by name."""
    found = {name: getattr(vj, name) for name in vj.__all__ if name != "datasets"}
    return found | {f"datasets.{name}": getattr(vj.datasets, name) for name in vj.datasets.__all__}


def surface():
    """A flat table of everything public."""
    table = {}
    for name, owner in owners().items():
        if isinstance(owner, enum.EnumType):
            table[name] = {member.name: str(member.value) for member in owner}
            continue
        table[name] = {} if name in RETURNED_ONLY else arguments(owner)
        for attribute, member in inspect.getmembers(owner) if inspect.isclass(owner) else ():
            if not attribute.startswith("_"):
                table[f"{name}.{attribute}"] = arguments(member) if inspect.isfunction(member) else {}
    (commands,) = (action for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    for command, flags in {"": parser(), **commands.choices}.items():
        for action in flags._actions:
            for flag in action.option_strings:
                form = {"takes": f"{action.nargs} = {action.default!r}"}
                table[f"vega-jax {command} {flag}"] = form | {f"choice {c}": "=" for c in action.choices or ()}
    return table


@pytest.fixture(scope="module")
def now():
    return surface()


def test_all_that_was_released_is_still_there(now):
    for name, pinned in json.loads(PINNED.read_text()).items():
        assert name in now and pinned.items() <= now[name].items(), name
        assert all("=" in now[name][new] or new.isupper() for new in now[name].keys() - pinned.keys()), name


def test_all_that_is_public_is_pinned(now):
    assert now == json.loads(PINNED.read_text())


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in sorted(surface().items())]
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
