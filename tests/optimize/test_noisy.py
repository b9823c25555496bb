"""Noisy objectives whose mean is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import vega_jax as vj

BOX = [-5] * 4, [5] * 4


def bowl(z):
    return jnp.square(z - 1).sum(-1)


def noisy_bowl(z, key):
    return bowl(z) + jax.random.normal(key)


@pytest.mark.parametrize("restarts", [1, 3])
def test_fun_is_unbiased_and_its_standard_error_is_right(restarts):
    options = {"noisy": True, "max_evaluations": 4000, "restarts": restarts}
    results = jax.vmap(lambda key: vj.minimize(noisy_bowl, *BOX, key, **options))(np.arange(200))
    errors = (results.fun - bowl(results.x)) / results.standard_error
    assert abs(errors.mean()) < 0.25 and 0.85 < errors.std() < 1.15
    assert np.median(bowl(results.x)) < 0.015 * restarts and (results.nfev <= 4000).all()


def test_skewed_noise_leads_to_the_least_mean_and_its_gradient():
    """A newsvendor. The stock that is best in most draws would be the median demand, 10."""

    def cost(stock, key, penalty):
        short = 10 * jnp.exp(0.5 * jax.random.normal(key)) - stock
        return jnp.maximum(penalty * short, -short)

    def run(penalty, key):
        result = vj.minimize(cost, 0.0, 60.0, key, (penalty,), noisy=True, max_evaluations=20_000)
        return result.fun, result.x

    slopes, stocks = jax.vmap(jax.grad(run, has_aux=True), (None, 0))(5.0, np.arange(40))
    z = norm.ppf(5 / 6)
    best = 10 * np.exp(0.5 * z)
    assert np.median(stocks) == pytest.approx(best, rel=0.08)
    assert slopes.mean() == pytest.approx(10 * np.exp(0.125) * norm.sf(z - 0.5) - best / 6, rel=0.25)


def test_a_simulator_on_the_host_with_a_constraint_and_whole_numbers():
    keys = []

    def simulate(z, key):
        keys.append(tuple(np.asarray(jax.random.key_data(key))))
        return np.square(z - 1.2).sum() + np.random.default_rng(keys[-1]).normal()

    options = {"constraints": lambda z: 2 - z[0], "integer": [False, True], "max_evaluations": 3000}
    result = vj.minimize(vj.host_objective(simulate), [-5, -5], [5, 5], noisy=True, **options)
    assert 2 <= result.x[0] < 2.3 and result.x[1] == 1
    assert len(set(keys)) == len(keys) <= 3000


def test_rare_losses_count_though_most_draws_favour_running_the_risk():
    def cost(margin, key):
        return margin + 100 * (jax.random.uniform(key) < 0.2 * jnp.exp(-margin))

    margins = jax.vmap(lambda key: vj.minimize(cost, 0.0, 10.0, key, noisy=True, max_evaluations=10_000).x)(
        np.arange(30)
    )
    assert np.quantile(margins + 20 * np.exp(-margins), 0.8) < 5.5  # the least is 4, and with no margin it is 20


def test_a_run_survives_failed_draws_and_follows_new_args():
    def cost(z, key, shift):
        return jnp.where(
            jax.random.uniform(jax.random.fold_in(key, 1)) < 0.05, jnp.nan, 1e25 * noisy_bowl(z - shift, key)
        )

    first = vj.minimize(cost, *BOX, args=(0.0,), noisy=True, max_evaluations=20_000)
    second = vj.minimize(cost, *BOX, args=(-4.0,), noisy=True, max_evaluations=3000, state=first.state)
    assert bowl(first.x) < 0.05 and bowl(second.x + 4) < 0.1
    assert second.standard_error == pytest.approx(1e24, rel=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"tol": 1e-3}, "give a budget"), ({"algorithm": vj.Vega()}, "luckiest"), ({"equalities": jnp.sum}, "solve each")],
)
def test_what_noise_rules_out(options, message):
    with pytest.raises(ValueError, match=message):
        vj.minimize(noisy_bowl, *BOX, noisy=True, **options)
