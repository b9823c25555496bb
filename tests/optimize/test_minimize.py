import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vega_jax as vj


def rosenbrock(z, offset=0.0):
    return jnp.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2) + offset


BOX = np.full(5, -3.0), np.full(5, 3.0)


@pytest.mark.parametrize("offset", [0.0, 1e3, -1e3])
def test_default_solves_rosenbrock_at_any_offset(x64, offset):
    result = vj.minimize(rosenbrock, *BOX, args=(offset,), max_evaluations=8000)
    assert result.fun - offset < 1e-9 and result.status == vj.Status.MAX_EVALUATIONS
    assert 7990 < result.nfev <= 8000
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_continuing_a_run_equals_one_long_run(x64):
    first = vj.minimize(rosenbrock, *BOX, max_generations=30)
    second = vj.minimize(rosenbrock, *BOX, max_generations=30, state=first.state)
    whole = vj.minimize(rosenbrock, *BOX, max_generations=60)
    np.testing.assert_allclose(np.append(first.history, second.history), whole.history, rtol=1e-6)
    assert first.nfev + second.nfev == whole.nfev and second.nit == 30


def test_pytree_bounds_start_patience_restarts_and_progress(capsys):
    def fun(z):
        return jnp.sum((z["big"] / 1e6 - 0.3) ** 2) + (z["small"] * 1e6 - 2) ** 2

    lower, upper = {"big": [0, 0], "small": 0.0}, {"big": [1e6, 1e6], "small": 1e-5}
    start = {"big": [3e5, 3e5], "small": 2e-6}
    result = vj.minimize(fun, lower, upper, x0=start, patience=3, restarts=2, progress=True)
    assert result.status == vj.Status.STALLED and result.nit == 3 and result.fun < 1e-10
    assert result.x["big"].shape == (2,) and result.x["small"] == pytest.approx(2e-6)
    assert "minimize" in capsys.readouterr().err


def test_patience_waits_for_the_search_that_can_resolve_a_kink():
    turned = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    options = {"tol": 1e-6, "max_evaluations": 8000}
    results = jax.vmap(
        lambda key: vj.minimize(lambda z: jnp.abs(turned @ (z - 1)).sum(), [-5] * 4, [5] * 4, key, **options)
    )(jnp.arange(20))
    assert np.median(results.fun) < 1e-6 and (results.status == vj.Status.STALLED).all()


def test_failures_show_in_their_own_batch_member_and_nothing_retraces():
    @jax.jit
    @chex.assert_max_traces(1)
    def run(lower, wall):
        def one(lower, wall):
            return vj.minimize(lambda z: jnp.where(z < wall, (z - 1) ** 2, jnp.inf), lower, 2.0, max_generations=80)

        return jax.vmap(one)(lower, wall)

    run(jnp.zeros(3), jnp.ones(3))
    result = run(jnp.array([0.0, 3.0, 0.0]), jnp.array([0.5, 9.0, -1.0]))
    assert result.status.tolist() == [vj.Status.OK, vj.Status.BAD_BOUNDS, vj.Status.INFEASIBLE]
    assert result.x[0] == pytest.approx(0.5, abs=1e-3) and np.isnan(result.fun[1:]).all()


def test_envelope_gradient_in_args_and_closures(x64):
    def lowest(a, b):  # min over z of (z - a)^2 + b z^2 is a^2 b / (1 + b)
        return vj.minimize(lambda z, a: (z - a) ** 2 + b * z**2, -5.0, 5.0, args=(a,), max_generations=100).fun

    for mode in (jax.jacrev, jax.jacfwd):
        np.testing.assert_allclose(jax.jit(mode(lowest, (0, 1)))(2.0, 3.0), [3.0, 0.25], rtol=1e-5)


@pytest.mark.parametrize("optimizer, steps", [(None, 15), (optax.sgd(0.2), 100)], ids=["lbfgs", "sgd"])
def test_optax_inner_and_its_implicit_gradient(x64, small, optimizer, steps):
    def fun(z, theta, a):  # theta = log(a) whatever z is
        return jnp.exp(theta) - a * theta + (z - 1) ** 2

    def theta(a):
        inner = vj.optax_inner(fun, 0.0, optimizer, steps)
        return vj.minimize(fun, -2.0, 2.0, args=(a,), inner=inner, algorithm=small, max_generations=3).theta

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(theta))(3.0), [np.log(3), 1 / 3], rtol=1e-6)


def test_a_python_objective_gets_float64_and_its_own_arguments():
    def objective(z, words, centre):
        assert words == {"text"} and isinstance(z, np.ndarray)
        return 1e3 + float(np.abs(z - centre).sum())

    result = vj.minimize(vj.host_objective(objective), [0, 0], [1, 1], args=({"text"}, np.array([0.1, 1.0])))
    assert result.fun - 1e3 < 1e-9 and not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    "options, message",
    [
        ({"lower": [0, 2], "upper": [1, 1]}, "swap"),
        ({"upper": [1, np.inf]}, "finite"),
        ({"upper": [1, 1, 1]}, "shape"),
        ({"upper": {"a": 1}}, "structure"),
        ({"max_evaluations": 2}, "first population"),
        ({"x0": [5, 0]}, "between"),
        ({"algorithm": vj.Vega}, "instance"),
        ({"args": 3}, "tuple"),
        ({"fun": lambda z: z}, "one real number"),
        ({"key": 0.5}, "key"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        vj.minimize(**{"fun": jnp.sum, "lower": [0, 0], "upper": [1, 1]} | options)
