"""`subject`, `time` and `groups`."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.signal
from scipy import linalg, stats

import vega_jax as vj
from vega_jax._cli.main import main

WHO, VISIT = np.divmod(np.arange(120), 12)
GROUP, X = np.array(["a", "b"]).repeat(60), np.tile(np.arange(60.0), 2)


def autoregression(rng, correlation, *shape):
    return scipy.signal.lfilter([1], [1, -correlation], rng.normal(size=shape))


def panel(seed, bend=0.0):
    rng = np.random.default_rng(seed)
    own = 3 * rng.normal(size=10)[WHO] + autoregression(rng, 0.6, 10, 12).ravel() / 3
    return own + bend * np.maximum(VISIT - 5.5, 0)


def two_groups(seed=0):
    rng = np.random.default_rng(seed)
    return np.tile(autoregression(rng, 0.5, 60), 2) + rng.normal(0, 0.3, 120) + (GROUP == "b") * (X / 9 + 8 * (X >= 35))


def test_clustered_errors_are_those_of_the_dense_formulas():
    kept = np.random.default_rng(0).random(120) < 0.8
    who, x, y = WHO[kept], VISIT[kept], panel(1)[kept]
    table = vj.fit(x, y, 1, subject=who, fixed_covariates=who < 3).table()
    design = np.column_stack([x**0, x, who < 3])
    rest = np.eye(len(x)) - design @ np.linalg.pinv(design)
    left, same = rest @ y, (who[:, None] == who) & ~np.eye(len(x), dtype=bool)
    working = np.eye(len(x)) + same * min(np.outer(left, left)[same].mean() / np.mean(left**2), 1)
    for influence, (_, own) in zip(np.linalg.pinv(design), table.iterrows()):
        each = [who == subject for subject in range(10)]
        terms = np.array([rest[:, s] @ linalg.inv(linalg.sqrtm(rest[s][:, s])) @ influence[s] for s in each])
        sizes = np.linalg.eigvalsh(terms @ working @ terms.T)
        assert own.std_error == pytest.approx(np.linalg.norm(terms @ y))
        assert own.high - own.estimate == pytest.approx(
            stats.t.ppf(0.975, sizes.sum() ** 2 / (sizes @ sizes)) * own.std_error
        )


def test_an_effect_that_rests_on_one_subject_has_no_standard_error():
    table = vj.fit(VISIT, panel(1), 1, subject=WHO, fixed_covariates=WHO == 0).table()
    assert table.std_error.isna().tolist() == [False, False, True]


def test_subjects_show_a_knot_that_their_levels_hide_and_make_none_themselves():
    found = [vj.fit(VISIT, panel(seed, 0.4), continuous=True, subject=WHO).n_segments for seed in range(10)]
    assert found.count(2) >= 9
    found = [vj.fit(WHO, panel(seed), degree=0, subject=WHO).n_segments for seed in range(10)]
    assert found.count(1) >= 9
    assert vj.test_break(VISIT, panel(0, 0.4), continuous=True, subject=WHO, replicates=99).p_value < 0.05


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_replicate_is_the_fit_of_whole_subjects_drawn_within_their_groups(family):
    y = np.random.default_rng(0).poisson(np.exp(2 + panel(2) / 6))
    options = {"degree": 0, "breaks": [6], "family": family}
    boot = vj.bootstrap(vj.fit(VISIT, y, subject=WHO, groups=WHO < 4, **options), 8)
    counts = boot.subject_counts(5).to_numpy()
    rows = np.repeat(np.arange(120), counts[WHO])
    assert boot.resample == "subject" and (counts[:4].sum(), counts[4:].sum()) == (4, 6) and counts.max() > 1
    again = vj.fit(VISIT[rows], y[rows], groups=WHO[rows] < 4, **options)
    np.testing.assert_allclose(boot.intercepts[5], again.intercepts, rtol=1e-3)


def test_correlation_is_sought_in_time_whatever_the_order_of_x_or_of_the_rows():
    rng = np.random.default_rng(3)
    day, x, noise = np.arange(120), rng.uniform(size=120), autoregression(rng, 0.8, 120)
    fit, order = vj.fit(x, noise, time=day), rng.permutation(120)
    assert (fit.n_segments, fit.ar_order, vj.fit(x, noise).ar_order, vj.fit(day, noise, 1, time=False).ar_order) == (
        1,
        1,
        0,
        0,
    )
    pd.testing.assert_frame_equal(vj.fit(x[order], noise[order], time=day[order]).table(), fit.table())
    boot = vj.bootstrap(fit, 4)
    drawn = boot.sample(0)[np.argsort(np.argsort(x))]
    assert np.corrcoef(drawn[1:], drawn[:-1])[0, 1] > 0.5
    assert abs(fit.forecast([0.5], time=[120])["mean"].item() - 0.8 * noise[-1]) < 0.6


def test_a_season_runs_along_time():
    day, x = pd.date_range("2020", periods=120), np.random.default_rng(4).uniform(size=120)
    fit = vj.fit(x, x + 1.0 * (day.day_of_week == 6), 1, time=day, season=7)
    assert fit.predict([0.5, 0.5], time=["2021-01-03", "2021-01-04"]) == pytest.approx([1.5, 0.5])
    with pytest.raises(ValueError, match="needs time="):
        fit.predict([0.5])


@pytest.mark.parametrize("options", [{}, {"continuous": True, "flat": [0]}, {"degree": 2}])
def test_each_group_has_the_coefficients_of_its_own_fit(options):
    y, z = two_groups(), np.random.default_rng(1).normal(size=(2, 120))
    options = options | {"breaks": [35], "season": 4}
    fit = vj.fit(X, y, groups=GROUP, covariates=z[0], fixed_covariates=z[1], **options)
    for i, name in enumerate(fit.groups):
        rows = name == GROUP
        own = vj.fit(X[rows], y[rows], covariates=z[0, rows], fixed_covariates=z[1, rows], **options)
        np.testing.assert_allclose(fit.coefficients.loc[name], own.coefficients, atol=1e-6)
        np.testing.assert_allclose(fit.fixed_coefficients[name], own.fixed_coefficients, atol=1e-6)
        np.testing.assert_allclose(fit.slopes[:, i], own.slopes, atol=1e-6)
    np.testing.assert_allclose(fit.predict(X, z[0], z[1], groups=GROUP), fit.fitted)


def test_groups_share_the_break_that_is_best_for_them_together():
    y = two_groups()
    fit = vj.fit(X, y, groups=GROUP)

    def loss(place):
        parts = [(name == GROUP) & ((place <= X) == side) for name in "ab" for side in (False, True)]
        return sum(np.polyfit(X[rows], y[rows], 1, full=True)[1].item() for rows in parts)

    assert fit.breakpoints.tolist() == [35] and fit.loss == pytest.approx(min(map(loss, range(5, 56))))
    assert fit.evidence.stands_out.all() and fit.to_frame().rows.tolist() == [35, 25, 35, 25]
    boot = vj.bootstrap(fit, 100)
    assert boot.interval("jumps").shape == (1, 2, 2) and boot.to_frame().group.tolist()[1:3] == ["a", "b"]
    assert "b: jump" in boot.summary() and boot.band([10, 50], groups="b")[1, 0] > 10


def test_a_contrast_is_free_of_the_shocks_that_groups_share():
    y = two_groups()
    fit, difference = vj.fit(X, y, breaks=[35], groups=GROUP, control="a"), vj.fit(X[:60], y[60:] - y[:60], breaks=[35])
    for table in (vj.Fit.changes, vj.Fit.effect):
        ours, theirs = table(fit).query("group == 'b vs a'"), table(difference)
        np.testing.assert_allclose(ours.estimate, theirs.estimate)
        np.testing.assert_allclose(ours.high - ours.low, theirs.high - theirs.low, rtol=0.25)


def test_a_group_that_a_segment_lacks_has_no_coefficients_there():
    kept = (GROUP == "a") | (X < 35)
    fit = vj.fit(X[kept], two_groups()[kept], breaks=[35], groups=GROUP[kept], control="a")
    assert np.isnan(fit.slopes).tolist() == [[False, False], [False, True]] and np.isnan(fit.predict(50, groups="b"))
    assert fit.changes().estimate.notna().tolist() == [True] * 2 + [False] * 4
    assert "Group b has too few rows in segment 2" in fit.summary() and fit.plot()


def test_a_line_is_drawn_for_each_group_and_its_label_stays_text(tmp_path):
    labels = np.where(GROUP == "a", "_$x^$", "b")
    ax = vj.fit(X, two_groups(), breaks=[35], groups=labels).plot(path=tmp_path / "plot.png")
    lines = {line.get_label().strip(): line for line in ax.lines}
    assert {"_$x^$", "b"} <= {text.get_text().strip() for text in ax.get_legend().get_texts()}
    assert np.polyfit(*lines["b"].get_data(), 1)[0] == pytest.approx(np.polyfit(X[60:95], two_groups()[60:95], 1)[0])


@pytest.mark.parametrize(
    "options",
    [
        {"subject": WHO, "groups": GROUP, "control": "b"},
        {"groups": GROUP == "a", "control": True, "time": False},
        {"time": pd.date_range("2020", periods=120, tz="Europe/Rome"), "season": 7, "harmonics": 1},
    ],
)
def test_they_are_saved(options, tmp_path):
    fit = vj.fit(X, two_groups(), breaks=[35], **options)
    fit.save(tmp_path / "fit.json")
    assert vj.load(tmp_path / "fit.json").summary() == fit.summary()


def test_fit_many_and_the_command_line_take_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = pd.DataFrame({"x": X, "y": two_groups(), "arm": GROUP, "who": WHO})
    fit = vj.fit(
        data.x, data.y, breaks=[35], groups=data.arm, control="a", subject=data.who % 5 + 5 * (data.arm == "b")
    )
    data.assign(who=WHO % 5 + 5 * (GROUP == "b")).to_csv("data.csv", index=False)
    many = vj.fit_many(pd.read_csv("data.csv"), "x", breaks=[35], groups="arm", subject="who")
    np.testing.assert_allclose(many.slope, fit.slopes.T.ravel())
    line = "fit data.csv --breaks 35 --groups arm --control a --subject who --table table.csv --json --bootstrap 8"
    assert main(line.split()) == 0
    printed, table = json.loads(capsys.readouterr().out)["series"][0], pd.read_csv("table.csv")
    np.testing.assert_allclose([own["std_error"] for own in printed["table"]], fit.table().std_error)
    np.testing.assert_allclose(table.slope_std_error, fit.table().query("term == 'slope'").std_error)
    assert table.jump_vs_control_low[3] == pytest.approx(fit.changes().low[4]) and table.r_squared[0] > 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subject": WHO[1:]}, "subject has 119 values"),
        ({"groups": [None, *GROUP[1:]]}, "groups has a missing label at position 0"),
        ({"time": [np.nan, *X[1:]]}, "time is missing"),
        ({"time": GROUP}, "time must hold numbers"),
        ({"time": True}, "or False"),
        ({"subject": 0 * WHO}, "only one label"),
        ({"subject": GROUP, "groups": GROUP}, "only one subject"),
        ({"groups": GROUP, "control": "c"}, "control names no group: 'c'; the groups are 'a', 'b'"),
        ({"control": "a"}, "with groups="),
        ({"groups": np.arange(120) // 2}, "too many"),
        ({"groups": np.arange(120) < 2}, "too small"),
        ({"groups": GROUP, "change": "variance"}, "drop groups"),
        ({"subject": WHO, "errors": "iid"}, "subject says otherwise"),
        ({"time": WHO, "season": "auto"}, "units of time"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        vj.fit(X, two_groups(), **options)
