"""`soft_segment`, against a list of all the partitions."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import partitions
from scipy import special, stats

import vega_jax as vj

RNG = np.random.default_rng(0)
N = 18
X = np.sort(RNG.integers(0, 40, N)) + 2000.0  # with ties
Y = RNG.normal(size=(N, 2)) + 2 * (X > 2015)[:, None]
WEIGHTS, WHERE = RNG.uniform(0.5, 2, N), np.arange(N) % 7 != 0


def enumerated(x, y, weights, segments, temperature, degree, min_size, at):
    """Each partition's probability, the log of their sum, and the mean fit `at` some x."""
    each, losses, fits = [*map(tuple, partitions(x, segments, min_size, degree))], [], []
    for breaks in each:
        pieces = np.split(np.arange(len(x)), breaks)
        lines = [np.polyfit(x[own] - x[own[0]], y[own], degree, w=weights[own] ** 0.5) for own in pieces]

        def mean(at, breaks=breaks, pieces=pieces, lines=lines):
            which = np.searchsorted(x[[*breaks]], at, "right")
            return np.array([np.polyval(lines[k], own - x[pieces[k][0]]) for own, k in zip(at, which)])

        losses.append(weights @ ((y - mean(x)) ** 2).sum(1))
        fits.append(mean(at))
    scores = -np.array(losses) / temperature
    return (
        dict(zip(each, special.softmax(scores))),
        special.logsumexp(scores),
        np.tensordot(special.softmax(scores), fits, 1),
    )


@pytest.mark.parametrize(("segments", "degree"), [(1, 1), (2, 3), (4, 0), (3, 1)])
def test_it_is_the_sum_over_all_partitions(x64, segments, degree):
    soft = vj.soft_segment(X, np.where(WHERE[:, None], Y, np.nan), segments, 3.0, degree, 2, WHERE, weights=WEIGHTS)
    chances, log_partition, fitted = enumerated(X[WHERE], Y[WHERE], WEIGHTS[WHERE], segments, 3.0, degree, 2, X)
    rows, starts = np.flatnonzero(WHERE), np.zeros(N)
    for breaks, chance in chances.items():
        starts[rows[[*breaks]]] += chance
    assert soft.log_partition == pytest.approx(log_partition, rel=1e-10)
    np.testing.assert_allclose(soft.break_probabilities, starts, atol=1e-10)
    np.testing.assert_allclose(soft.fitted, fitted, atol=1e-8)
    if segments == 3:
        drawn = collections.Counter(map(tuple, jax.vmap(soft.sample)(np.arange(20_000)).tolist()))
        counts = np.array([drawn[tuple(rows[[*breaks]])] for breaks in chances])
        expected = 20_000 * np.array([*chances.values()])
        assert (
            counts.sum() == 20_000
            and stats.chi2.sf(((counts - expected) ** 2 / expected).sum(), len(counts) - 1) > 0.001
        )


def test_first_and_second_derivatives_match_finite_differences(x64):
    def outputs(y, temperature):
        soft = vj.soft_segment(X, y, 3, temperature, 0, where=WHERE)
        return soft.log_partition + soft.break_probabilities @ WEIGHTS + soft.fitted @ WEIGHTS

    @jax.jit
    def along(step):
        moved = Y[:, 0] + step * Y[:, 1], 2 + step
        return jax.jvp(jax.value_and_grad(outputs, (0, 1)), moved, (Y[:, 1], 1.0))

    ((_, (in_y, in_temperature)), (_, curvature)), ((up, up_slopes), _), ((down, down_slopes), _) = map(
        along, (0.0, 1e-5, -1e-5)
    )
    assert in_y @ Y[:, 1] + in_temperature == pytest.approx(float(up - down) / 2e-5, rel=1e-7)
    for own, high, low in zip(curvature, up_slopes, down_slopes):
        np.testing.assert_allclose(own, (high - low) / 2e-5, atol=1e-7)


@functools.cache
def in_float32():
    def loss(y, temperature, x):
        soft = vj.soft_segment(x, y, 3, temperature)
        return soft.break_probabilities @ np.linspace(0, 1, 60, dtype="f4") + soft.fitted[7], soft

    return jax.jit(jax.vmap(jax.grad(loss, (0, 1), has_aux=True)))


def test_when_cold_it_is_segment_in_float32_and_bad_members_spoil_nothing():
    x = np.tile(np.arange(60.0) + 1e5, (7, 1))
    y = np.tile(1e4 + np.interp(np.arange(60), [0, 20, 21, 59], [0, 300, 200, 900]) + RNG.normal(size=60), (7, 1))
    y[:, 41:] += 40
    temperatures = np.array([1e-2, 1e-6, 1e-35, -1, 1, 1, 1])
    y[4, 3], x[5, 9], x[6] = np.nan, 0, np.arange(60) // 15
    gradients, soft = in_float32()(y, temperatures, x)
    hard = vj.segment(0, x[0], y[0], 3)
    assert soft.status.tolist() == [0, 0, 0, -2, -2, -3, -1] and np.isnan(soft.break_probabilities[3:]).all()
    assert all(np.isfinite(own).all() and not own[3:].any() for own in gradients)
    assert soft.sample(0).tolist() == [hard.break_indices.tolist()] * 3 + [[-1, -1]] * 4
    np.testing.assert_allclose(soft.break_probabilities[:3], [np.isin(range(60), hard.break_indices)] * 3, atol=1e-6)
    np.testing.assert_allclose(soft.fitted[:3], [hard.fitted] * 3, atol=0.01)
    np.testing.assert_allclose(-soft.log_partition[:3] * temperatures[:3], float(hard.rss), rtol=1e-3)


def test_a_gradient_holds_far_less_than_the_table_of_segments():
    y = jax.ShapeDtypeStruct((10_000,), np.float32)
    gradient = jax.grad(lambda y: vj.soft_segment(jnp.arange(10_000), y, 3, degree=0).break_probabilities[9])
    assert jax.jit(gradient).lower(y).compile().memory_analysis().temp_size_in_bytes < 4 * 10_000**2 / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"segments": "auto"}, "segments must be a whole number"),
        ({"segments": 9}, "at most 6"),
        ({"temperature": 0}, "temperature must be one positive number"),
        ({"temperature": np.ones(2)}, "temperature must be one positive number"),
        ({"y": Y.T}, r"\(n, channels\)"),
        ({"degree": 4}, "degree"),
        ({"where": WEIGHTS}, "where must be booleans"),
    ],
)
def test_wrong_shapes_and_options_raise_when_traced(options, message):
    with pytest.raises(ValueError, match=message):
        vj.soft_segment(**{"x": X, "y": Y, "segments": 2} | options)


def test_a_gross_value_that_drowns_the_other_breaks_gives_a_status():
    x = np.arange(60.0)
    y = (x > 20) - 1.5 * (x > 41) + 0.5 * np.random.default_rng(0).normal(size=60)
    ys = np.where(x == 3, np.array([[30], [9999], [1e6], [1e20], [9.97e36]]), y)
    status = jax.vmap(lambda y: vj.soft_segment(x, y, 3, 0.5).status)(ys)
    assert status[:3].tolist() == [0, vj.Status.IMPRECISE, vj.Status.IMPRECISE] and (status[3:] < 0).all()
