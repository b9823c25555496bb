"""Objectives outside JAX: Python solvers and constraints, batches, and ask and tell."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vega_jax as vj

X = np.linspace(0, 3, 20)


def amplitude(rate, y):
    return np.linalg.lstsq(np.column_stack([X**0, np.exp(-rate * X)]), y, rcond=None)[0]


@vj.host_objective
def misfit(rate, theta, y):
    return np.sum((y - theta[0] - theta[1] * np.exp(-rate * X)) ** 2)


def test_a_numpy_inner_alone_and_in_a_trace():
    def run(y):
        return vj.minimize(misfit, 0.1, 5.0, args=(y,), inner=amplitude, max_generations=60)

    ys = np.array([1 + 2 * np.exp(-1.5 * X), 3 - np.exp(-0.5 * X)])
    alone, traced = run(ys[0]), jax.jit(jax.vmap(run))(ys)
    np.testing.assert_allclose([alone.x, *alone.theta], [1.5, 1, 2], atol=1e-6)
    np.testing.assert_allclose(np.c_[traced.x, traced.theta], [[1.5, 1, 2], [0.5, 3, -1]], atol=1e-2)


def test_a_numpy_inner_beside_a_jax_objective_gets_a_hint():
    with pytest.raises(TypeError, match="inner uses NumPy.*host_objective"):
        vj.minimize(lambda z, theta, y: z, 0.1, 5.0, args=(X,), inner=amplitude)


@pytest.mark.parametrize(
    "inner",
    [
        lambda z, c: jnp.sum(z["a"]),
        lambda z, c: float(z["a"].sum()),
        vj.host_objective(lambda z, c: z["a"].sum(1), True),
    ],
    ids=["jax", "python", "batched"],
)
def test_a_batched_objective_gets_a_generation_for_each_set_of_args(inner):
    sizes = []

    def fun(z, theta, centre):
        assert np.shape(centre) == () and np.allclose(theta, z["a"].sum(1), atol=1e-5)
        sizes.append(len(theta))
        return ((z["a"] - centre) ** 2).sum(1)

    def run(centre):
        options = {"args": (centre,), "inner": inner, "max_generations": 30}
        return vj.minimize(vj.host_objective(fun, batched=True), {"a": [-5, -5]}, {"a": [5, 5]}, **options)

    result = jax.block_until_ready(jax.vmap(run)(jnp.array([1.0, 2.0])))
    np.testing.assert_allclose(result.theta, [2, 4], atol=1e-3)
    assert len(sizes) == 2 * 31 and sum(sizes) == result.nfev.sum()


def test_a_batched_objective_must_answer_each_point(small):
    with pytest.raises(ValueError, match="each of its 20 points"):
        vj.minimize(vj.host_objective(np.sum, batched=True), [0, 0], [1, 1], algorithm=small)


def test_python_constraints_spare_the_objective_infeasible_points():
    def fun(z):
        assert z.sum() >= 1
        return z @ z

    result = vj.minimize(vj.host_objective(fun), [-2, -2], [2, 2], constraints=lambda z: np.array([1 - float(z.sum())]))
    np.testing.assert_allclose(result.x, 0.5, atol=1e-4)


def bowl(points):
    return ((points - 1) ** 2).sum(-1)


def advanced(search, asks):
    for _ in range(asks):
        points = search.ask()
        search.tell(points, bowl(points))
    return search


@pytest.mark.parametrize("algorithm, asks", [(None, 11), (vj.Vega(population_size=20), 21)], ids=["default", "vega"])
def test_ask_and_tell_is_minimize(algorithm, asks):
    options = {"algorithm": algorithm, "x0": [4, 0.3, 2, 7], "integer": [1, 0, 0, 0], "log": [0, 1, 0, 0]}
    box = [-5, 0.01, -5, 7], [5, 5, 5, 7]
    told = advanced(vj.Search(*box, 3, **options), asks).result
    direct = vj.minimize(vj.host_objective(bowl), *box, 3, max_generations=10, **options)
    assert (told.nit, told.nfev, told.status) == (10, direct.nfev, vj.Status.OK)
    np.testing.assert_allclose([*told.x, *told.history], [*direct.x, *direct.history], rtol=1e-6)


def test_points_come_back_late_shuffled_and_rounded_and_pickles_lose_nothing():
    plain, search = advanced(vj.Search([-5, -5], [5, 5]), 6), vj.Search([-5, -5], [5, 5])
    assert not search.result.success
    for _ in range(6):
        points = search.ask()
        for part in (points[:2:-1], points[:3]):
            search = pickle.loads(pickle.dumps(search))
            search.tell(part.astype(np.float32).tolist(), bowl(part))
    np.testing.assert_array_equal(search.ask(), plain.ask())
    assert search.result.fun == plain.result.fun == bowl(search.result.x)
    assert b"_optimize.adaptive" not in pickle.dumps(search)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_released_pickle_opens_and_goes_on(version):
    """It holds `advanced(vj.Search([-5, -5], [5, 5]), 2)`, and two more points."""
    search = pickle.loads((Path(__file__).parent / "fixtures" / f"search{version}.pickle").read_bytes())
    assert search.result.nfev == 16 and len(search.ask()) == 5 and search.result.fun == bowl(search.result.x)
    np.testing.assert_allclose(advanced(search, 60).result.x, 1, atol=1e-4)


def test_a_released_pickle_with_constraints_goes_on():
    """It was told this loss and this constraint for 14 generations and two points."""
    search = pickle.loads((Path(__file__).parent / "fixtures" / "search1_constrained.pickle").read_bytes())
    before = search.result.fun
    for _ in range(200):
        z = search.ask()
        search.tell(z, bowl(z) + 0.1 * np.floor(3 * z[:, 0]), constraints=2 - z[:, 1])
    assert before > search.result.fun == pytest.approx(1.2, abs=0.01)


def test_a_search_with_constraints_failures_and_pytrees():
    search = vj.Search({"a": 0, "b": [0, 0]}, {"a": 5, "b": [5, 5]})
    for _ in range(400):
        z = search.ask()
        search.tell(z, np.where(z["a"] > 4, np.nan, bowl(z["b"]) + z["a"]), constraints=2 - z["a"])
    assert search.result.fun == pytest.approx(2, abs=1e-3) and search.result.x["a"] >= 2
    with pytest.raises(ValueError, match="every tell"):
        search.tell(search.ask(), search.ask()["a"])


def test_a_wrong_tell_is_refused_and_changes_nothing():
    search = vj.Search([-5, -5], [5, 5])
    points = search.ask()
    for arguments, message in [
        ((points + 0.1, bowl(points)), "not waiting"),
        ((points[[0, 0]], [1, 2]), "point 1"),
        ((points, [1.0]), "7 real numbers"),
        ((points, [None] * 7), "NaN"),
        ((points[:, :1], bowl(points)), "shaped like"),
        ((points, bowl(points), [0.0]), "a row for each"),
    ]:
        with pytest.raises(ValueError, match=message):
            search.tell(*arguments)
    np.testing.assert_array_equal(search.ask(), points)
    assert search.result.nfev == 0


@pytest.mark.parametrize("masks, low", [({"log": True}, 1e-12), ({"integer": True}, 0)], ids=["log", "integer"])
def test_a_point_is_told_once_and_only_if_asked_however_wide_the_box(masks, low):
    search = vj.Search([low], [1e6], x0=[[1], [2], [3], [4]], **masks)
    points = search.ask()
    search.tell(points[:1].astype(np.float32), [1.0])
    for wrong in (points[:1], [[5.0]]):
        with pytest.raises(ValueError, match="not waiting"):
            search.tell(wrong, [0.0])
    np.testing.assert_array_equal(search.ask(), points[1:])
