"""Constraints, whole numbers, log scales and fixed entries."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vega_jax as vj
from vega_jax._optimize.objectives import feasibility


def rosenbrock(z):
    return jnp.sum(100 * (z[1:4] - z[:3] ** 2) ** 2 + (1 - z[:3]) ** 2)


def test_g06_is_solved_in_its_thin_crescent_nine_times_in_ten(x64):
    def crescent(z):
        return [100 - (z[0] - 5) ** 2 - (z[1] - 5) ** 2, (z[0] - 6) ** 2 + (z[1] - 5) ** 2 - 82.81]

    def run(key):
        cubes = lambda z: (z[0] - 10) ** 3 + (z[1] - 20) ** 3  # noqa: E731
        return vj.minimize(cubes, [13, 0], [100, 100], key, constraints=crescent, max_evaluations=6000)

    results = jax.vmap(run)(jnp.arange(10))
    assert np.sum(np.abs(results.fun + 6961.81387558) <= 1e-4) >= 9
    assert np.max(crescent(results.x.T)) < 1e-12
    assert np.isinf(results.history[:, 0]).any() and (results.history[:, -1] == results.fun).all()


@pytest.mark.parametrize("algorithm", [None, vj.Vega(population_size=40)], ids=["default", "vega"])
def test_constraints_take_args_and_an_empty_set_is_a_status(algorithm):
    def run(least):
        options = {"algorithm": algorithm, "max_generations": 200, "constraints": lambda z, least: least - z.sum()}
        return vj.minimize(lambda z, _: jnp.sum(z**2) - 5, [-2, -2], [2, 2], args=(least,), **options)

    result = jax.vmap(run)(jnp.array([-1.0, 3.9, 5.0]))
    np.testing.assert_allclose(result.fun, [-5, 3.9**2 / 2 - 5, np.nan], atol=0.02)
    assert result.status.tolist() == [vj.Status.OK, vj.Status.OK, vj.Status.INFEASIBLE]
    np.testing.assert_allclose(result.state.best[2], 1, atol=0.01)  # the least violation


_ranked = jax.jit(feasibility.ranked)
_points = st.tuples(
    st.floats(width=32, allow_nan=False, allow_infinity=False), st.sampled_from([0, 0, 1e-30, 1e-3, 1, 1e30])
)


@given(_points, _points)
def test_ranking_is_by_violation_and_then_by_loss(one, other):
    first, second = sorted([one, other], key=lambda point: (point[1], 0 if point[1] else point[0]))
    low, high = ranks = _ranked(*np.float32([first, second]).T)
    assert low < high if first[1] != second[1] else low <= high
    expected = [np.inf if violation else loss for loss, violation in (first, second)]
    for restored, loss in zip(feasibility.unranked(ranks), expected):
        if abs(loss) < 1e38 or loss == np.inf:  # the largest losses may round to infinity
            assert restored == pytest.approx(loss, rel=1e-4, abs=1e-37)


def test_whole_numbers_match_brute_force():
    def fun(z, mixing):
        return jnp.sum((mixing @ (z["n"] - 0.4) - 3 * z["t"]) ** 2) + (z["t"] - 1) ** 2

    def run(mixing):
        lower, upper = {"n": np.full(3, -6.5), "t": -5}, {"n": np.full(3, 6), "t": 5}
        return vj.minimize(fun, lower, upper, args=(mixing,), integer={"n": True, "t": False}, max_evaluations=12_000)

    mixings = np.random.default_rng(0).normal(size=(6, 4, 3))
    result, grid = jax.vmap(run)(mixings), np.array(list(itertools.product(range(-6, 7), repeat=3)))
    mixed = (grid - 0.4) @ mixings.transpose(0, 2, 1)
    t = (3 * mixed.sum(-1) + 1) / 37
    losses = ((mixed - 3 * t[..., None]) ** 2).sum(-1) + (t - 1) ** 2
    np.testing.assert_array_equal(result.x["n"], grid[losses.argmin(1)])
    np.testing.assert_allclose(result.fun, losses.min(1), rtol=1e-4)


def test_whole_numbers_are_equally_likely_and_log_scales_even_in_the_exponent():
    masks = {"integer": [True, False, False, True], "log": [False, True, True, True]}
    problem = vj.Problem(jnp.sum, [0.5, 1e-8, -100, 1], [3, 1, -1, 1000], **masks)
    z = np.asarray(jax.vmap(problem.decode)(np.tile(np.linspace(0, 1, 3001), (4, 1)).T))
    np.testing.assert_allclose(np.bincount(z[:, 0].astype(int)), [0, 1000, 1000, 1000], atol=1)
    np.testing.assert_allclose(z[::1500, 1:], [[1e-8, -100, 1], [1e-4, -10, 22], [1, -1, 1000]], rtol=1e-5)


def test_log_scales_find_a_tiny_optimum_to_full_precision():
    best = np.float32([3e-9, -2e5])
    result = vj.minimize(lambda z: jnp.abs(jnp.log(z / best)).sum(), [1e-12, -1e9], [1e3, -1e-3], log=True)
    np.testing.assert_allclose(result.x, best, rtol=1e-6)


def test_fixed_entries_leave_the_search(x64):
    def inside(z):
        return rosenbrock(z[20:24])

    lower, upper = np.arange(50.0), np.arange(50.0)
    lower[20:24], upper[20:24] = -3, 3
    alone, beside = vj.minimize(rosenbrock, lower[20:24], upper[20:24]), vj.minimize(inside, lower, upper)
    assert beside.fun < 1e-12 and beside.nfev == alone.nfev and (np.asarray(beside.x) == lower).sum() == 46
    np.testing.assert_allclose(vj.Problem(inside, lower, upper).decode(beside.state.best), beside.x, atol=1e-9)
    traced = jax.jit(lambda lower, upper: vj.minimize(inside, lower, upper, max_evaluations=4000))(lower, upper)
    assert traced.fun < 1e-12


def test_a_state_survives_fixing_and_freeing_entries():
    def run(lower, upper, **options):
        return vj.minimize(rosenbrock, [lower, -3, -3, -3], [upper, 3, 3, 3], max_generations=400, **options)

    fixed = run(0.5, 0.5)
    freed = run(-3, 3, state=fixed.state)
    assert freed.history[0] <= fixed.fun and freed.fun < 1e-6
    again = run(0.5, 0.5, state=freed.state)
    assert again.x[0] == 0.5 and again.fun == pytest.approx(float(fixed.fun), rel=1e-4)


def test_all_fixed_and_traced_mistakes():
    def run(lower, upper):
        return vj.minimize(jnp.sum, lower, upper, integer=[True, False], log=[False, True], max_generations=2)

    result = jax.vmap(run)(jnp.array([[2, 0], [0.2, 1], [0, -1]]), jnp.array([[2, 0], [0.8, 2], [1, 1]]))
    assert result.fun[0] == 2 and result.status.tolist() == [vj.Status.OK, *[vj.Status.BAD_BOUNDS] * 2]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"log": True}, r"z\[0\] is on a log scale"),
        ({"integer": True, "lower": [0, 0.2], "upper": [1, 0.8]}, r"z\[1\] is an integer"),
        ({"integer": [True]}, "shaped like the bounds"),
        ({"log": {"a": True}}, "shaped like the bounds"),
        ({"integer": [0, 2]}, "not their positions"),
        ({"integer": True, "x0": [0.5, 1]}, "whole numbers"),
        ({"constraints": [jnp.sum]}, "functions"),
        ({"constraints": lambda z: z.sum() <= 1}, "a - b"),
        ({"constraints": lambda z: None}, "real numbers"),
        ({"gradient": "exact"}, "implicit"),
        ({"fun": vj.host_objective(np.sum), "gradient": "implicit"}, "jax.numpy"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        vj.minimize(**{"fun": jnp.sum, "lower": [0, 0], "upper": [1, 1]} | options)
