"""What users of JAX expect: aux, pytrees as points and as functions, and few compilations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vega_jax as vj
from vega_jax._common import unstable
from vega_jax._optimize.calls import eager


@pytest.fixture
def compiled(monkeypatch, tmp_path):
    """A list that grows with each program."""
    programs, compile_for = [], unstable.compile_for
    monkeypatch.setenv("VEGA_JAX_CACHE", str(tmp_path))
    monkeypatch.setattr(unstable, "compile_for", lambda *given: programs.append(given) or compile_for(*given))
    return programs


class Distance(eqx.Module):
    target: jax.Array

    def __call__(self, z):
        return jnp.square(z - self.target).sum()


@pytest.mark.parametrize("wrap", [lambda fun: fun, vj.host_objective], ids=["jax", "host"])
def test_aux_is_that_of_the_solution(small, wrap):
    def fun(z):
        return (z - 1) ** 2, {"double": 2 * z}

    def run(key):
        return vj.minimize(wrap(fun), -5.0, 5.0, key, algorithm=small, has_aux=True)

    for result in run(0), jax.vmap(run)(np.arange(2)):
        np.testing.assert_allclose(result.aux["double"], 2 * result.x)
        assert len(result) == 8
    with pytest.raises(ValueError, match="has_aux=True"):
        vj.minimize(wrap(fun), -5.0, 5.0, algorithm=small)


def test_scalar_bounds_spread_over_a_model_whose_other_leaves_are_held():
    x = np.linspace(-1, 1, 20, dtype=np.float32)[:, None]
    model = eqx.nn.Sequential([eqx.nn.Linear(1, 1, key=jax.random.key(0)), eqx.nn.Lambda(jnp.tanh)])
    fitted = vj.minimize(lambda model: jnp.square(jax.vmap(model)(x) - np.tanh(2 * x + 0.5)).sum(), -3, 3, x0=model).x
    np.testing.assert_allclose([fitted.layers[0].weight[0, 0], fitted.layers[0].bias[0]], [2, 0.5], atol=1e-3)
    assert fitted.layers[1].fn is jnp.tanh


def test_scalar_bounds_spread_over_a_dict_and_a_list_of_arrays(small):
    def fun(z):
        return sum(jnp.square(leaf - 9).sum() for leaf in jax.tree.leaves(z))

    for start in {"a": np.zeros((2, 1)), "b": 0.0}, [np.zeros(2), np.zeros(1)]:
        found = vj.minimize(fun, -1, 1, algorithm=small, x0=start).x
        assert jax.tree.map(np.shape, found) == jax.tree.map(np.shape, start)
        np.testing.assert_allclose(np.hstack([leaf.ravel() for leaf in jax.tree.leaves(found)]), 1, atol=0.05)


def test_other_leaves_and_other_budgets_compile_nothing(small, compiled):
    for target, budget in (1.0, 2000), (-2.0, 5000):
        result = vj.minimize(Distance(jnp.full(2, target)), [-5, -5], [5, 5], algorithm=small, max_evaluations=budget)
        np.testing.assert_allclose(result.x, target, atol=0.05)
        assert budget - 20 < result.nfev <= budget and len(result.history) == result.nit
    assert len(compiled) == 1


def test_a_budget_may_be_traced_and_a_callable_has_a_gradient(small):
    def run(distance, budget):
        result = vj.minimize(distance, -1.0, 1.0, algorithm=small, max_evaluations=budget)
        return result.fun, result.nfev

    slopes, counts = jax.vmap(jax.grad(run, has_aux=True), (None, 0))(Distance(jnp.array(3.0)), np.array([900, 2000]))
    np.testing.assert_allclose(slopes.target, 4, atol=0.05)
    assert 880 < counts[0] <= 900 and 1980 < counts[1] <= 2000


def test_a_stored_program_is_found_by_what_it_computes_and_holds_no_data(small, compiled, tmp_path):
    def solved(data):
        eager._programs.clear()
        return vj.minimize(lambda z: jnp.square(z - data).sum(), -5.0, 5.0, algorithm=small).x

    np.testing.assert_allclose([solved(1.0), solved(1.0), solved(2.0)], [1, 1, 2], atol=0.01)
    assert len(compiled) == len(list(tmp_path.iterdir())) == 2
    assert solved(np.linspace(2, 4, 500)) == pytest.approx(3, abs=0.01) and len(list(tmp_path.iterdir())) == 2
    for count in (3, 50, 500):
        assert [solved(np.linspace(own, own + 2, count)) for own in (0, 1)] == pytest.approx([1, 2], abs=0.01)
