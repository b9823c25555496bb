"""`bootstrap_estimator`, against formulas and exhaustive searches."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracle import noise

import vega_jax as vj

RNG = np.random.default_rng(0)
Y = RNG.normal(size=400)


def mean(key, y):
    return y.mean()


@pytest.mark.parametrize("options", [{}, {"resample": "subsample", "size": 100, "rate": 0.5}])
def test_a_mean_gets_the_textbooks_interval(options):
    boot, error = vj.bootstrap_estimator(mean, Y, **options), Y.std() / 20
    assert boot.estimate == pytest.approx(Y.mean(), rel=1e-5) and boot.audit is None and not boot.warnings
    assert boot.standard_error() == pytest.approx(error, rel=0.04)
    np.testing.assert_allclose(boot.interval(0.9), Y.mean() + 1.645 * error * np.array([-1, 1]), atol=0.1 * error)


def test_blocks_see_serial_correlation():
    y = noise(0, 0.6, 4000)
    ratio = vj.bootstrap_estimator(mean, y, 1000, "block", size=40).standard_error() / (y.std() / 4000**0.5)
    assert ratio == pytest.approx((1.6 / 0.4) ** 0.5, rel=0.15)


def test_a_replicate_depends_on_the_key_and_its_number_alone():
    def drawn(key, frame):
        return {
            "rows": frame["row"],
            "paired": (frame["twice"] == 2 * frame["row"]).all(),
            "own": jax.random.normal(key),
        }

    frame = pd.DataFrame({"row": range(30), "twice": range(0, 60, 2)})
    many, few, other = (
        vj.bootstrap_estimator(drawn, frame, count, key=key) for count, key in [(70, 3), (9, 3), (9, 4)]
    )
    jax.tree.map(lambda all_, some: np.testing.assert_array_equal(all_[:9], some), many.replicates, few.replicates)
    rows = many.replicates["rows"]
    assert (np.diff(rows) >= 0).all() and many.replicates["paired"].all() and len(np.unique(rows, axis=0)) == 70
    assert (other.replicates["rows"] != rows[:9]).any() and len({*many.replicates["own"]}) == 70
    assert many.estimate["own"] == jax.random.normal(jax.random.key(3)) and many.interval()["rows"].shape == (30, 2)


def test_failures_are_counted_and_left_out(tmp_path):
    def in_groups(key, data):
        return {"$a_b$": jnp.stack([data[0].mean(where=data[1] == group) for group in (0, 1)])}

    boot = vj.bootstrap_estimator(in_groups, (Y[:50], np.arange(50) < 2), 1000)
    replicates = boot.replicates["$a_b$"]
    assert boot.failed == np.isnan(replicates).all(1).sum() == pytest.approx(1000 * 0.96**50, abs=35)
    np.testing.assert_allclose(boot.interval()["$a_b$"], np.nanquantile(replicates, [0.025, 0.975], 0).T)
    assert f"{boot.failed} of 1,000 replicates failed" in boot.summary()
    assert boot.plot(path=tmp_path / "plot.png").get_xlabel() == boot.to_frame().index[0] == "$a_b$[0]"


def test_what_an_estimator_reads_is_never_stale():
    shifts = {"number": 0.0, "array": np.zeros(3)}

    def shifted(key, y):
        return y[0] + shifts["number"] + jnp.asarray(shifts["array"]).sum()

    for change, expected in [({}, 0), ({"number": 5.0}, 5), ({"array": np.ones(3)}, 8)]:
        shifts |= change
        assert vj.bootstrap_estimator(shifted, np.zeros(4), 2).estimate == expected


def test_the_audit_agrees_with_an_exhaustive_search():
    x = np.arange(80.0)
    y = RNG.normal(size=80) + 0.5 * (x > 30)

    def levels(z, y):
        return jnp.stack([y.mean(where=x <= z), y.mean(where=x > z)])

    def loss(z, theta, y):
        return jnp.sum((y - jnp.where(x <= z, *theta)) ** 2)

    def estimator(key, y):
        return vj.minimize(loss, 4.0, 75.0, key, (y,), levels, vj.EliteWeighted(population_size=20), 2), y

    boot = vj.bootstrap_estimator(estimator, y, 100, lambda key, y: jax.random.permutation(key, y))
    (places, thetas), samples = boot.replicates
    left = np.arange(5, 76)
    gains = samples.cumsum(1)[:, left - 1] ** 2 / left + (
        samples.sum(1)[:, None] - samples.cumsum(1)[:, left - 1]
    ) ** 2 / (80 - left)
    share = np.mean(left[gains.argmax(1)] == np.floor(places) + 1)
    assert 0.2 < share <= boot.audit.at_optimum < share + 0.06 < 0.9 and boot.audit.checked == 100
    assert thetas.shape == (100, 2) and "missed their optimum" in boot.summary() and "0.theta[1]" in boot.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": 3}, "estimator must be a function"),
        ({"estimator": lambda key, y: None}, "must return real arrays"),
        ({"estimator": lambda key, y: y[0] * np.nan}, "fails on the data themselves"),
        ({"estimator": lambda key, y: 1 / jnp.diff(y).prod(), "data": 1.0 * np.arange(50)}, "all 20 replicates failed"),
        ({"estimator": lambda key, y: y, "resample": "subsample", "rate": 1}, "shape depends on the rows"),
        ({"data": {"x": Y, "y": Y[1:]}}, r"data\['x'\] has 400, data\['y'\] has 399"),
        ({"data": {"y": Y, "tau": 0.5}}, "is one number"),
        ({"data": pd.DataFrame({"name": [*"ab"]})}, "convert them to numbers"),
        ({"resample": "wild"}, "or a function"),
        ({"resample": "subsample"}, "need the rate"),
        ({"resample": "subsample", "rate": (1, 1)}, "rate must be"),
        ({"resample": "subsample", "rate": 400**0.5}, "rate must be"),
        ({"resample": "subsample", "rate": 1, "size": 400}, "well below"),
        ({"rate": 1}, "rate belongs"),
        ({"size": 10}, "size belongs"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        vj.bootstrap_estimator(**{"estimator": mean, "data": Y, "replicates": 20} | options)


@pytest.mark.parametrize(
    ("estimator", "data", "options", "warning"),
    [
        (mean, 1e6 + Y, {}, "no more than rounding"),
        (mean, Y, {"resample": lambda key, y: y[RNG.integers(0, 400, 400)]}, "no more than rounding"),
        (lambda key, y: (y.mean(), len(y), 3.0), Y, {}, "replicates of 1 differ by no more"),
        (mean, Y, {"replicates": 5}, "too few replicates"),
        (mean, Y, {"resample": "block", "size": 300}, "lower size"),
    ],
)
def test_an_interval_that_means_nothing_gets_a_warning(estimator, data, options, warning):
    assert warning in vj.bootstrap_estimator(estimator, data, **{"replicates": 200} | options).warnings[0]
