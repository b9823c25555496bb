"""Warm starts, resolution, derivatives and the host: a right answer, or a refusal by name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vega_jax as vj


def bowl(z, centre):
    return (z - centre) ** 2


@pytest.mark.parametrize("algorithm", [None, vj.Vega(population_size=40)], ids=["default", "vega"])
def test_a_state_is_scored_again_on_other_data_bounds_or_function(algorithm):
    def run(fun=bowl, lower=-5.0, centre=1.0, **options):
        return vj.minimize(fun, lower, 5.0, args=(centre,), algorithm=algorithm, max_generations=60, **options)

    state = run().state
    moved, narrowed, lifted = (
        run(centre=3.0, state=state),
        run(lower=2.0, state=state),
        run(lambda z, c: bowl(z, c) + 7, state=state),
    )
    np.testing.assert_allclose([moved.x, narrowed.x, lifted.x], [3, 2, 1], atol=0.02)
    np.testing.assert_allclose(
        [moved.fun, narrowed.fun, lifted.fun], [bowl(moved.x, 3), bowl(narrowed.x, 1), 7], atol=1e-3
    )
    assert moved.nfev == run(state=state).nfev + len(state.losses) + 1


def test_a_host_objectives_state_is_always_scored_again():
    centre, calls = [1.0], []
    fun = vj.host_objective(lambda z: calls.append(z) or bowl(z, centre[0]))
    state = vj.minimize(fun, -5.0, 5.0, max_evaluations=300).state
    centre[0], calls[:] = 3.0, []
    result = vj.minimize(fun, -5.0, 5.0, max_evaluations=300, state=state)
    assert result.x == pytest.approx(3, abs=1e-3) and result.nfev == len(calls) <= 300


@pytest.mark.parametrize("lower, upper", [(-1e9, 1e9), (-1e6, 1e6), (-1.0, 1e9), (0.0, 1e9), (-1e9, 2.0)])
def test_float32_resolves_z_in_a_vast_box(lower, upper):
    result = vj.minimize(bowl, lower, upper, args=(1.2345,))
    assert result.x == pytest.approx(1.2345, rel=3e-7) and result.fun == bowl(result.x, np.float32(1.2345))


@pytest.mark.parametrize("power, tolerance", [(2, 1e-6), (1, 1e-3)], ids=["bowl", "kink"])
def test_wide_boxes_are_resolved_in_several_dimensions_whatever_the_key(power, tolerance):
    def solve(key, low, high):
        return vj.minimize(lambda z: (abs(z - 0.731) ** power).sum(), jnp.full(2, low), jnp.full(2, high), key).x

    boxes = np.repeat([[-1e4, 1e4], [-1e6, 1e6], [-1e8, 1e8], [0, 1e7]], 5, 0)
    np.testing.assert_allclose(jax.vmap(solve)(np.arange(20), *boxes.T), 0.731, atol=tolerance)


def test_whole_numbers_beyond_32_bits_do_not_wrap(small):
    options = {"args": (3e9,), "algorithm": small, "max_generations": 3}
    assert vj.minimize(bowl, 0, 5_000_000_000, x0=3_000_000_000, **options).x == 3e9
    with pytest.raises(ValueError, match="too large for 32 bits"):
        vj.minimize(bowl, 0, 1, args=(np.array(5_000_000_000),))


def test_bounds_that_float32_lacks_are_refused_or_drawn_in(small):
    for integer in (None, True):
        with pytest.raises(ValueError, match=r"cannot resolve \(20000001 to 20000009\).*x64"):
            vj.minimize(jnp.sum, 20_000_001, 20_000_009, integer=integer)
    with pytest.raises(ValueError, match="too large for float32"):
        vj.minimize(jnp.sum, 0.0, 1e300)
    with pytest.warns(UserWarning, match="skips whole numbers"):
        assert vj.minimize(jnp.sum, 20_000_001, 20_000_099, integer=True, algorithm=small).x == 20_000_002
    with jax.enable_x64():
        assert vj.minimize(jnp.sum, 20_000_001, 20_000_009, integer=True, algorithm=small).x == 20_000_001


def test_scalar_bounds_spread_over_x0_unless_fun_takes_one_number(small):
    options = {"x0": [1.0, 2.0, 3.0], "algorithm": small, "max_generations": 0}
    assert vj.minimize(lambda z: bowl(z, jnp.arange(1, 4)).sum(), -5, 5, **options).x.tolist() == [1, 2, 3]
    assert vj.minimize(lambda z: (z - 2) ** 2, -5, 5, **options).x.tolist() == 2
    with pytest.warns(UserWarning, match="several starting points"):
        assert vj.minimize(vj.host_objective(lambda z: np.sum((z - 2) ** 2)), -5, 5, **options).x.tolist() == 2


def test_genes_of_very_different_widths_are_each_resolved():
    result = vj.minimize(lambda z: bowl(z, jnp.array([1.2345, 0.3])).sum(), [-1e9, 0], [1e9, 1])
    np.testing.assert_allclose(result.x, [1.2345, 0.3], rtol=1e-5)


@pytest.mark.parametrize("algorithm", [None, vj.RandomMating(population_size=20)], ids=["default", "random"])
def test_x0_is_never_lost(algorithm):
    options = {"args": (1.2345,), "algorithm": algorithm, "max_generations": 3}
    first = vj.minimize(bowl, -1e9, 1e9, x0=1.2345, **options)
    second = vj.minimize(bowl, -1e9, 1e9, state=first.state, **options)
    assert [first.x, first.fun, second.x, second.fun] == [np.float32(1.2345), 0] * 2


def test_a_gradient_beside_integers_masks_and_keys(small):
    def fun(z, a, rows, mask, key):
        return (z - 1) ** 2 + jnp.where(mask, a[rows] ** 2, 0).sum() + jax.random.uniform(key)

    def lowest(a):
        others = jnp.array([0, 2]), jnp.array([True, False]), jax.random.key(0)
        return vj.minimize(fun, -5.0, 5.0, args=(a, *others), algorithm=small, max_generations=3).fun

    np.testing.assert_allclose(jax.grad(lowest)(jnp.array([3.0, 4, 5])), [6, 0, 0])


def test_the_envelope_holds_on_a_bound_and_the_docstring_says_where_it_fails():
    assert jax.grad(lambda a: vj.minimize(bowl, -5.0, 1.0, args=(a,)).fun)(3.0) == pytest.approx(4, rel=1e-4)
    assert all(words in " ".join(vj.minimize.__doc__.split()) for words in ("kink in z", "wall of +inf"))


@pytest.mark.parametrize("twice", [jax.hessian, lambda f: jax.grad(jax.grad(f))])
def test_a_second_derivative_is_refused(small, twice):
    with pytest.raises(NotImplementedError, match="no second derivative"):
        twice(lambda a: vj.minimize(lambda z: (z - a) ** 2 + a**2, -5.0, 5.0, algorithm=small, max_generations=1).fun)(
            2.0
        )


@pytest.mark.parametrize("kind", [KeyError, KeyboardInterrupt])
def test_a_host_objectives_error_is_the_users_own(small, kind, caplog):
    seen = []

    def objective(z):
        if len(seen) == 25:
            raise kind("mine")
        seen.append((float(bowl(z, 1)), float(z)))
        return seen[-1][0]

    with pytest.raises(kind, match="mine") as caught:
        vj.minimize(vj.host_objective(objective), -5.0, 5.0, algorithm=small if kind is KeyError else None)
    assert (caught.value.best_fun, caught.value.best_x) == min(seen) and not caplog.records


@pytest.mark.parametrize("fun", [lambda z: np.sin(z), lambda z: float(z), lambda z: z if z > 0 else -z])
def test_an_unwrapped_numpy_objective_gets_a_hint(fun):
    with pytest.raises(TypeError, match="host_objective"):
        vj.minimize(fun, 0.0, 1.0)


def test_keys_and_complex_numbers_reach_the_host(small):
    def objective(z, key, wide, narrow, mask, empty):
        assert key == jax.random.key(7) and (wide.tolist(), narrow, mask.tolist(), empty.shape) == (
            [0.1 + 2j],
            3j,
            [True],
            (0, 2),
        )
        return bowl(z, wide.real[0])

    args = jax.random.key(7), np.array([0.1 + 2j]), jnp.complex64(3j), np.array([True]), np.zeros((0, 2))
    result = vj.minimize(vj.host_objective(objective), -1.0, 1.0, args=args, algorithm=small, max_generations=40)
    assert result.x == pytest.approx(0.1, abs=1e-3)
