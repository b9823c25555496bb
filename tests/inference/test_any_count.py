"""The default choice where there are many breaks, or the noise is far from normal."""

import re

import numpy as np
import pytest
from oracle import noise

import vega_jax as vj

X = np.arange(120.0)
LATE = X >= 70


def levels(x, y, **options):
    return vj.fit(x, y, degree=0, **options)


def staircase(rng, n, count):
    breaks = np.sort(rng.choice(np.arange(1, n // 15), count, replace=False)) * 15
    heights = np.cumsum(rng.choice([-1, 1], count + 1) * rng.uniform(6, 9, count + 1))
    return heights[np.searchsorted(breaks, np.arange(n), "right")], breaks


@pytest.mark.parametrize("memory", [0, 0.4])
def test_many_steps_are_no_random_walk(memory, tmp_path):
    mean, breaks = staircase(np.random.default_rng(0), 2000, 40)
    fit = levels(np.arange(2000), mean + noise(0, memory, 2000))
    assert fit.break_indices.tolist() == breaks.tolist() and fit.evidence.stands_out.all() and fit.min_size == 4
    assert fit.criteria.idxmin() == 41 and fit.ar_order == (memory > 0) and not fit.warnings
    fit.save(tmp_path / "fit.json")
    assert vj.load(tmp_path / "fit.json").summary() == fit.summary()


def test_a_machine_that_is_silent_when_off_is_no_random_walk():
    rng = np.random.default_rng(0)
    switches = np.cumsum(rng.integers(25, 60, 24))
    x = np.arange(switches[-1] + 40)
    on = np.searchsorted(switches, x, "right") % 2
    found = vj.fit(x, on * (14 + noise(1, 0.3, n=len(x)))).break_indices
    assert np.isin(switches, found).all() and len(found) <= 26


def test_a_strong_cycle_hides_no_breaks_in_a_long_series():
    x = np.arange(60_000)
    y = np.array([0, 2, -1, 1])[x // 15_000] + 4 * np.sin(2 * np.pi * x / 1000) + noise(0, n=len(x))
    found = levels(x, y).break_indices
    assert len(found) == 3 and np.abs(found - [15_000, 30_000, 45_000]).max() <= 500


def test_the_rung_that_a_long_series_chooses_is_searched_in_full():
    x = np.arange(60_000)
    y = np.cumsum(np.random.default_rng(0).choice([-0.6, 0.6], 120))[x // 500] + noise(0, n=len(x))
    fit = levels(x, y)
    assert fit.n_segments > 100 and fit.search.proved


def test_a_cap_holds_and_says_so():
    y = staircase(np.random.default_rng(0), 2000, 40)[0] + noise(0, n=2000)
    fit = levels(np.arange(2000), y, max_segments=3, errors="iid")
    assert fit.n_segments == 3 and "raise max_segments" in " ".join(fit.warnings)


@pytest.mark.parametrize("options", [{}, {"errors": "iid"}])
def test_evenly_spaced_stairs_are_no_cycle(options):
    x = np.arange(120)
    assert levels(x, 5 * (x // 8) + noise(1), **options).break_indices.tolist() == list(range(8, 120, 8))


def test_a_long_walk_gets_a_few_breaks_that_do_not_stand_out():
    fit = levels(np.arange(2000), np.cumsum(noise(0, n=2000)))
    assert 1 < fit.n_segments <= 10 and not fit.evidence.stands_out.any()


def test_a_gradual_fall_stands_out_from_steady_noise():
    x = np.arange(2000)
    fit = levels(x, noise(0, 0.8, 2000) - np.interp(x, [1200, 1230], [0, 10]))
    assert fit.evidence.stands_out[abs(fit.evidence.breakpoint - 1215) < 15].any()


def overdispersed(rng, means):
    return rng.poisson(means * rng.gamma(20, 1 / 20, len(means)))


EXPOSURE = np.random.default_rng(0).lognormal(7, 1, 120)
UNKIND = {  # a draw, and its options
    "a tail": (lambda rng, _: rng.lognormal(size=120) + 30 * _, {"family": "quantile", "tau": 0.95}),
    "rounded medians": (lambda rng, _: rng.normal(20.5 + 3 * _, 0.7).round(), {"family": "quantile"}),
    "flags": (lambda rng, _: rng.random(120) < 0.05 + 0.9 * _, {"family": "binomial"}),
    "flags by least squares": (lambda rng, _: 1.0 * (rng.random(120) < 0.05 + 0.9 * _), {}),
    "uneven exposure": (
        lambda rng, _: overdispersed(rng, EXPOSURE * (1 + 2 * _) / 10),
        {"family": "poisson", "exposure": EXPOSURE},
    ),
}


@pytest.mark.parametrize("name", UNKIND)
def test_unkind_noise_makes_no_break_and_hides_none(name):
    draw, options = UNKIND[name]
    rng = np.random.default_rng(1)
    quiet, broken = ([levels(X, draw(rng, late), **options).n_segments for _ in range(20)] for late in (0 * X, LATE))
    assert quiet.count(1) >= 17 and broken.count(2) >= 17


@pytest.mark.parametrize("options", [{}, {"family": "quantile"}, {"family": "huber"}])
def test_the_order_of_tied_rows_changes_nothing(options):
    x = np.repeat(np.arange(10.0), 10)
    y = 2 * (x >= 6) + noise(0, n=100)
    order = np.lexsort([y, x])
    one, other = levels(x, y, **options), levels(x[order], y[order], **options)
    assert one.breakpoints.tolist() == [6] and one.summary() == other.summary()
    np.testing.assert_array_equal(one.residuals[order], other.residuals)
    assert (vj.bootstrap(one, 64).jumps == vj.bootstrap(other, 64).jumps).all()
    if options.get("family") == "huber":
        assert vj.segment(0, x[order], y[order], 2, degree=0, **options).loss == pytest.approx(one.loss, rel=1e-4)


def test_shared_responses_are_weighed_by_their_noise_and_screened(tmp_path):
    y = np.column_stack([2 * X + 10 * LATE + noise(0), noise(1) + 40 * (X == 20)])
    fit = vj.fit(X, y)
    assert (
        fit.break_indices.tolist() == [70] and fit.outliers.tolist() == [20] and fit.loss == pytest.approx(240, rel=0.3)
    )
    fit.save(tmp_path / "fit.json")
    assert vj.load(tmp_path / "fit.json").summary() == fit.summary()
    plain = vj.fit(X, y, 2, errors="iid")
    assert plain.loss == pytest.approx(((plain.residuals**2).sum(0) / y.var(0)).sum())


def test_a_close_reading_is_named_with_its_option():
    drop = vj.fit(X[:12], [31, 30, *[2] * 10])
    assert "levels, with a break at 2. Use degree=0" in " ".join(drop.warnings)
    assert "one straight line, with no break. Use degree=1" in " ".join(levels(X, X / 30 + noise(0)).warnings)
    x = np.arange(2000)
    teeth = levels(x, 1.2 * (x // 50 % 2) + noise(0, n=2000))
    assert "season=100" in " ".join(teeth.warnings) or teeth.n_segments == 40


def test_noise_that_the_rows_of_one_x_share_is_named_alike_everywhere():
    x, y = np.repeat(X[:30], 4), np.repeat(noise(3, n=30), 4) + 0.2 * noise(4)
    text = vj.bootstrap(vj.fit(x, y), 64).summary()
    assert "correlated among the rows of one x" in text and "no serial correlation" not in text


def test_a_median_finds_many_short_segments():
    switches = np.cumsum(np.random.default_rng(0).integers(6, 10, 14))
    y = 20 * (np.searchsorted(switches, X, "right") % 2) + noise(0)
    assert levels(X, y, family="quantile").break_indices.tolist() == switches.tolist()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_few_doses_that_differ_clearly_are_no_shared_noise(family):
    dose = np.repeat(np.arange(3), 20)
    y = np.random.default_rng(0).poisson(np.where(dose == 1, 60, 20))
    fit = levels(dose, y, family=family)
    assert fit.evidence.stands_out.tolist() == [True, True] and not any("min_size" in own for own in fit.warnings)
    assert vj.test_break(dose, y, degree=0, family=family, replicates=99).p_value == 0.01


def test_too_few_doses_for_a_break_are_named_as_the_cause():
    assert "3 distinct x are too few" in vj.fit(X // 40, noise(0)).warnings[0]


def test_a_fill_value_does_not_silence_a_shared_response():
    y = np.column_stack([4 * (X >= 40) + noise(1), 4 * (X >= 80) + noise(2)])
    y[20, 0] = 1e9
    assert np.abs(levels(X, y).break_indices - [40, 80]).max() <= 1


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_few_rows_of_great_exposure_get_no_segments_of_their_own():
    def has_a_break(rng):
        exposure = rng.lognormal(0, 1.8, len(X))
        counts = rng.poisson(exposure * rng.gamma(4, 1 / 4, len(X)))
        return levels(X, counts, family="poisson", exposure=exposure).n_segments > 1

    assert sum(has_a_break(np.random.default_rng(seed)) for seed in range(40)) <= 4


def test_faint_breaks_that_pass_for_correlated_noise_are_named_as_the_other_reading():
    rng = np.random.default_rng(0)
    mean = np.repeat(1.2 * (np.arange(150) % 2), rng.integers(50, 150, 150))
    fit = vj.fit(np.arange(len(mean)), mean + rng.normal(size=len(mean)), degree=0)
    named = re.findall(r"(\d+) breaks, in noise that wanders less", " ".join(fit.warnings))
    assert any(abs(int(breaks) - 149) <= 10 for breaks in [fit.n_segments - 1, *named])
