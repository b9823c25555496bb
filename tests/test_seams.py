"""A family, a cost and a search each stand alone: the recipes in the manual need no other change."""

import ast
import itertools
import json
import shutil

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from oracle import ROOT, brute_force, partitions

import vega_jax as vj
from vega_jax import _families
from vega_jax._cli.main import main
from vega_jax._regression.choice import plans, rules
from vega_jax._regression.costs import masked
from vega_jax._regression.costs.gram import Gram
from vega_jax._regression.costs.interface import Additive
from vega_jax._regression.costs.iterated import Iterated
from vega_jax._regression.costs.squares import Squares
from vega_jax._regression.cuts import nearest_allowed
from vega_jax._regression.model import between_rows, edges
from vega_jax._regression.searches.exhaustive import EveryPartition
from vega_jax._regression.searches.genetic import BareGenetic
from vega_jax._regression.searches.interface import Answer, Search, value


def test_no_line_outside_the_families_chooses_by_a_familys_name():
    def has_name(node):
        return any(isinstance(own, ast.Constant) and own.value in _families.names() for own in ast.walk(node))

    for path in (ROOT / "vega_jax").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))) if path.parent.name != "_families" else ():
            chooses = [node] if isinstance(node, ast.Compare | ast.MatchValue) else getattr(node, "keys", [])
            assert not any(has_name(own) for own in chooses if own), f"{path}:{node.lineno}"


def test_a_family_that_is_added_as_one_file_works_everywhere(tmp_path, monkeypatch, capsys):
    shutil.copy(ROOT / "vega_jax" / "_families" / "gamma.py", tmp_path / "amounts.py")
    monkeypatch.setattr(_families, "__path__", [*_families.__path__, str(tmp_path)])
    x, options = np.arange(100), {"family": "amounts", "degree": 0}
    y = np.random.default_rng(0).gamma(20, np.where(x < 60, 5, 20) / 20)
    levels = np.log([y[:60].mean(), y[60:].mean()])

    fit = vj.fit(x, y, **options)
    assert fit.breakpoints.tolist() == [60] and fit.intercepts == pytest.approx(levels)
    boot = vj.bootstrap(fit, 400)
    assert boot.standard_error("intercepts") == pytest.approx(np.sqrt(fit.dispersion / np.array([60, 40])), rel=0.15)
    assert "the log of the mean" in boot.summary() and boot.plot(ax=Figure().subplots()).lines
    assert vj.test_break(x, y, replicates=99, **options).p_value == 0.01
    assert vj.fit_many([y], **options).intercept.tolist() == pytest.approx(levels)
    assert vj.segment(0, x, y, 2, **options).intercepts == pytest.approx(levels, rel=1e-4)
    fit.save(tmp_path / "fit.json")
    assert vj.load(tmp_path / "fit.json").summary() == fit.summary()
    pd.DataFrame({"x": x, "y": y}).to_csv(tmp_path / "y.csv", index=False)
    assert main(["fit", str(tmp_path / "y.csv"), "--family", "amounts", "--degree", "0", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["series"][0]["intercepts"] == pytest.approx(levels)


def test_no_search_builds_a_cost():
    regression = ROOT / "vega_jax" / "_regression"
    builders = {"Squares", "Gram", "Iterated", "MeanLevels", "Rowwise", "table.build"}
    paths = list((regression / "searches").rglob("*.py"))
    for path in paths:
        calls = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.Call)]
        called = {name for call in calls for name in (ast.unparse(call.func), getattr(call.func, "attr", ""))}
        assert not called & builders, path
    assert paths


class Spread(Additive):
    """The recipe for a cost: each segment is normal noise about 0, with a variance of its own."""

    def precompute(self, data):
        return jnp.cumsum(jnp.pad(data.weights * data.y**2, (1, 0))), data.n

    def segment(self, cache, start, stop):
        sums, _ = cache
        rows = stop - start
        return jnp.where(rows > 0, rows * jnp.log((sums[stop] - sums[start]) / rows), 0)

    def evaluate(self, cache, partitions):
        _, n = cache
        bounds = edges(partitions.breaks, n)
        return self.segment(cache, bounds[:-1], bounds[1:]).sum(0)

    def solve(self, data, partition, eta=None):
        return masked.solve(self.model, data, partition)._replace(loss=self.evaluate(self.precompute(data), partition))


@value
class EveryPair(Search):
    """The recipe for a search: two breaks, by trying them all."""

    description = "every pair"

    def prepare(self, cost, capacity, stream, data, cuts):
        cache = cost.precompute(data)
        pairs = np.array(list(itertools.combinations(range(len(data.x)), 2)), np.int32).T

        def find(segments):
            allowed = nearest_allowed(cuts, jnp.minimum(pairs, data.n), segments)
            best = cost.evaluate(cache, between_rows(allowed, data.y.dtype)).argmin()
            return Answer(between_rows(allowed[:, best], data.y.dtype))

        return find


X = np.arange(30.0)
Y = np.random.default_rng(1).normal(size=30) * np.repeat([1, 8, 1], 10)


def fit_under_rule(monkeypatch, cost, search, **options):
    def plan(request):
        return plans.plan_of(request, cost(request.model), search, request.segments, request.rows)

    monkeypatch.setenv("VEGA_JAX_CACHE", "")
    monkeypatch.setattr(rules, "RULES", (rules.Rule("the recipe", lambda own: own.segments == 3, plan), *rules.RULES))
    return vj.fit(X, Y, 3, min_size=4, **options)


@pytest.mark.parametrize(
    "search", [EveryPartition(places=128), BareGenetic(vj.Vega(population_size=200), 5, solves_each=False)]
)
def test_a_new_cost_is_minimised_by_the_searches_that_exist(monkeypatch, search):
    def loss(breaks):
        return sum(len(part) * np.log(np.mean(part**2)) for part in np.split(Y - Y.mean(), breaks))

    best = min(partitions(X, 3, 4, 0), key=loss)
    assert fit_under_rule(monkeypatch, Spread, search, degree=0).break_indices.tolist() == list(best)


@pytest.mark.parametrize("cost", [Squares, Gram, Iterated])
def test_a_new_search_minimises_the_costs_that_exist(monkeypatch, cost):
    fit = fit_under_rule(monkeypatch, cost, EveryPair())
    assert fit.rss == pytest.approx(brute_force(X, Y, 3, 4)) and "every pair" in fit.summary()
