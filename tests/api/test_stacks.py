"""`fit_many` of hundreds of series, which one compiled program fits; and of arrays with more axes."""

import dask
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.distributed import Client, LocalCluster
from oracle import bellman, optimal_partitioning, unkind_series

import vega_jax as vj
from vega_jax._api import fit_result
from vega_jax._regression.model import Model
from vega_jax._regression.searches import square
from vega_jax._solving.stacks import batching

pytestmark = pytest.mark.filterwarnings("ignore:dropped")

N = 40
DATES = pd.date_range("2021-03-01", periods=N)
RNG = np.random.default_rng(0)
STEPS = RNG.normal(size=(3, 4, N)) + 6 * (np.arange(N) >= 10 + 5 * np.arange(4)[:, None])


@pytest.fixture
def both(monkeypatch):
    """The table of the compiled fit, and that of `fit`'s own steps; with the number of series left to those."""

    def tables(*given, **options):
        monkeypatch.setattr(batching, "FEWEST_SERIES", 10**9)
        alone = vj.fit_many(*given, **options)
        monkeypatch.setattr(batching, "FEWEST_SERIES", 2)
        made, init = [], fit_result.Fit.__init__
        with monkeypatch.context() as counting:
            counting.setattr(fit_result.Fit, "__init__", lambda *own: made.append(init(*own)))
            return vj.fit_many(*given, **options), alone, len(made)

    return tables


def assert_same(ours, theirs):
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6, atol=1e-8)


def test_the_default_rule_gives_what_fit_gives(both):
    ys = unkind_series(110, 110)
    ys[0, 40], ys[0, 41:] = 60, ys[0, 41:] + 30  # an outlier that belongs after the jump
    ys[1] = np.random.default_rng(0).normal(size=110) + 9 * np.repeat(
        np.arange(14) % 2, [5, 9, 6, 12, 7, 5, 11, 8, 6, 10, 5, 13, 7, 6]
    )
    ours, theirs, alone = both(ys, degree=0)
    assert_same(ours, theirs)
    assert alone < 10 and ours.outliers.sum() > 10 and ours.n_segments.max() == 14


def test_counts_with_exposures_give_what_fit_gives(both):
    rng = np.random.default_rng(0)
    exposure = rng.uniform(1, 3, (44, N))
    logs = np.clip(unkind_series(44, N) / 4, -3, 3) + rng.uniform(-2, 3, (44, 1))
    counts = np.where(np.isnan(logs), np.nan, rng.poisson(np.exp(np.nan_to_num(logs)) * exposure))
    counts[0], counts[1, 5], exposure[2, 3] = 0, -1, 0
    ours, theirs, alone = both(counts, degree=0, family="poisson", exposure=exposure, max_segments=4)
    assert_same(*(own.assign(intercept=np.exp(own.intercept)) for own in (ours, theirs)))  # a rate of 0 has no log
    assert alone == 0 and "negative count" in ours.set_index("series").error[1]


def test_joined_lines_with_ties_a_season_and_a_category_give_what_fit_gives(both):
    rng = np.random.default_rng(0)
    months = rng.integers(0, 48, (12, 100))
    kinds = rng.choice([*"abc"], months.shape)
    kinds[2] = np.where(kinds[2] == "a", "b", kinds[2])  # so its first level is another
    months[1] -= months[1] % 4 == 3  # and this one lacks a phase
    y = np.linspace(0, 1.5, 12)[:, None] * abs(months - 20.5) + 2 * (kinds == "c") + months % 4
    y += rng.normal(size=y.shape) + 30 * (rng.random(y.shape) < 0.005)
    dates = pd.date_range("2001-01", periods=48, freq="MS")[months.ravel()]
    frame = pd.DataFrame({"who": np.repeat(range(12), 100), "t": dates, "y": y.ravel(), "rows": kinds.ravel()})
    model = {"continuous": True, "season": 4, "fixed_covariates": "rows", "max_segments": 3}
    ours, theirs, alone = both(frame, "t", "y", by="who", **model)
    for own in (ours, theirs):
        own["breakpoint"] = own.breakpoint.dt.round("h")
    assert_same(ours, theirs)
    assert alone == 2 and ours.outliers.sum() > 2 and {*ours.n_segments} == {1, 2}


@pytest.mark.parametrize("family", ["huber", "negative_binomial"])
def test_a_family_finds_each_series_its_own_tuning(both, family):
    counts = RNG.negative_binomial(np.arange(1, 5)[:, None], 0.02 + 0.1 * (np.arange(N) > 25)).astype(float)
    counts[0, 3] = 1e7
    ours, theirs, alone = both(counts, segments=2, degree=0, family=family)
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-4)
    assert alone == (family == "huber")  # whose gross value needs fences


@pytest.mark.parametrize("criterion", ["bic", "mdl"])
def test_named_criteria_give_what_fit_gives(both, criterion):
    ys = unkind_series(33, N)
    ours, theirs, _ = both(ys, weights=RNG.uniform(1, 2, N), errors="iid", criterion=criterion)
    assert_same(ours, theirs)


def test_given_segments_are_the_optimum():
    rng = np.random.default_rng(0)
    x, ys = np.sort(rng.uniform(0, 9, N)), rng.normal(size=(500, N)) * 10.0 ** rng.integers(-9, 9, (500, 1))
    table = vj.fit_many(ys + 1e3 * abs(ys).max(1, keepdims=True), x, segments=3)
    np.testing.assert_allclose(table.groupby("series").rss.first(), bellman(x, ys, 3, 5), rtol=1e-8)


def test_rounding_in_the_padding_sways_no_break():
    row = np.arange(32)
    y, weights = np.where((row >= 6) & (row < 14), 0.6, -0.4), (row < 20) / 20
    with jax.enable_x64():
        sums = square.Sums.before_each(0, row, y, weights)
        sums = sums._replace(y=sums.y + 1e-16 * (row > 24))
        breaks, _ = jax.jit(lambda own: square.best_breaks(Model(0), own, 0.0, 0.24, 20, 2, 3))(sums)
    assert breaks[2].tolist() == [6, 14]


def test_a_penalty_gives_the_optimum_for_any_number_of_breaks(monkeypatch):
    monkeypatch.setattr(batching, "_FEWEST_WITH_MORE", 1)
    ys = np.random.default_rng(0).normal(size=(500, N)) * np.linspace(0.2, 3, 500)[:, None]
    table = vj.fit_many(ys, degree=0, penalty=2.0, min_size=2).groupby("series").first()
    for y, own in zip(ys[::20], table[::20].itertuples()):
        best = optimal_partitioning(
            lambda stop, y=y: np.array([y[i:stop].var() * (stop - i) for i in range(stop)]), N, 2, 2
        )
        assert own.rss + 2 * (own.n_segments - 1) == pytest.approx(best)
    assert table.n_segments.min() == 1 and table.n_segments.max() > 10


def long_table(dates):
    frame = pd.DataFrame({"who": np.repeat([*"badc"], N), "t": np.tile(dates, 4), "u": STEPS[0].ravel()})
    return frame.assign(v=STEPS[1].ravel().astype("f4"))[6:].sample(frac=1, random_state=0)


def with_faults():
    ys = STEPS.reshape(-1, N).copy()
    ys[0], ys[1, 3], ys[2, 1:], ys[3, 12:], ys[4, :9] = np.nan, np.inf, np.nan, np.nan, np.nan
    return ys


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (with_faults(), {}),
        (with_faults(), {"x": DATES[::-1]}),
        (np.ma.masked_greater(STEPS[0], 7), {}),
        ([*STEPS[0, :, :-1], STEPS[1, 0, 5:]], {}),
        (STEPS, {"x": np.arange(N) + 100 * RNG.random((3, 4, 1))}),
        (STEPS[0], {"x": np.arange(N) // 2}),
        (pd.DataFrame(STEPS[0].T, DATES.tz_localize("Europe/Berlin"), [*"abcd"]).assign(e="text"), {}),
        (long_table(DATES), {"x": "t", "by": "who"}),
        (long_table(DATES - DATES[0]), {"x": "t", "y": "u", "by": ["who"]}),
    ],
    ids=["faults", "reversed", "masked", "ragged", "three axes", "ties", "wide", "long", "durations"],
)
def test_every_container_gives_the_same_table_either_way(both, data, options):
    ours, theirs, alone = both(data, segments=3, **options)
    assert_same(ours, theirs)
    assert alone == 0


def test_gaps_that_change_a_seasons_unit_are_told():
    months, ys = pd.date_range("2001-01", periods=60, freq="MS"), np.random.default_rng(0).normal(size=(2, 60))
    ys[1, np.arange(60) % 3 > 0] = np.nan
    with pytest.warns(UserWarning, match="1 series have values only every few months.*365.25"):
        vj.fit_many(ys, months, segments=1, season=12)
    vj.fit_many(ys, months, segments=1, season=365.25)


def test_a_series_of_an_array_is_named_by_its_index():
    table = vj.fit_many(STEPS, degree=0)
    assert table[table.series == (2, 1)].start.tolist() == [0, 15]
    with pytest.raises(ValueError, match=r"weights has shape \(2, 40\); give one row"):
        vj.fit_many(STEPS, weights=np.ones((2, N)))


@pytest.fixture
def cube():
    coords = {"lat": [5.0, 6, 7], "time": DATES, "land": ("lon", [*"abcd"])}
    cube = xr.DataArray(STEPS.copy(), coords, ("lat", "lon", "time"))
    cube[0, 0] = np.nan
    return cube.transpose("time", ...)


def test_a_data_array_gives_a_dataset(cube):
    found = vj.fit_many(cube, x="time", degree=0, weights=1 + 0 * cube.lat)
    assert found.breakpoints.dims == ("lat", "lon", "break") and found.sizes["segment"] == 10
    assert found.land.values.tolist() == [*"abcd"] and "time" not in found.coords
    assert (found.breakpoints[1, :, 0] == DATES[[10, 15, 20, 25]]).all() and found.breakpoints[1, :, 1:].isnull().all()
    np.testing.assert_allclose(found.intercepts[2, 1, :2], [STEPS[2, 1, :15].mean(), STEPS[2, 1, 15:].mean()])
    assert found.n_segments[0].values.tolist() == [0, 2, 2, 2] and "no usable rows" in found.error[0, 0].item()
    assert vj.fit_many(cube[:, 1, 1], degree=0).breakpoints[0] == DATES[15]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "day"}, "x must name a dimension"),
        ({"weights": np.ones(3)}, "weights must be a DataArray"),
        ({"weights": "w"}, "weights must be a DataArray"),
        ({"by": "lat"}, "name columns"),
        ({"family": "gauss"}, "family"),
    ],
)
def test_bad_options_for_a_lazy_cube_raise_at_once(cube, options, message):
    with pytest.raises(ValueError, match=message):
        vj.fit_many(cube.chunk(), **options)


def test_x_is_the_dimension_with_dates_or_must_be_named(cube):
    renamed = cube.rename(time="valid_time").assign_coords(w=("valid_time", np.ones(N)))
    assert vj.fit_many(renamed, degree=0, weights="w").n_segments.dims == ("lat", "lon")
    with pytest.raises(ValueError, match="x must name a dimension"):
        vj.fit_many(renamed.drop_vars("valid_time"))


def test_a_dataset_says_where_it_has_no_room_for_all_the_segments():
    y = np.repeat(np.arange(14) % 2, [5, 9, 6, 12, 7, 5, 11, 8, 6, 10, 5, 13, 7, 6]) + RNG.normal(0, 0.05, 110)
    found = vj.fit_many(xr.DataArray(y, dims="time"), degree=0)
    assert found.n_segments == 14 and found.breakpoints[-1] == 69 and "first 10" in found.error.item()


def test_columns_of_rows_and_a_data_array_with_no_name_for_x_give_a_table(cube):
    table = vj.fit_many(STEPS[1], degree=0)
    assert_same(vj.fit_many(pd.Series([*STEPS[1]]), degree=0), table)
    assert_same(vj.fit_many(cube[:, 1].T, degree=0), table)
    with pytest.warns(UserWarning, match="run along 'lon'"):
        vj.fit_many(cube[:, 1], segments=1, degree=0)


def test_a_list_says_that_it_ignores_an_index():
    with pytest.warns(UserWarning, match="position, and not its index"):
        vj.fit_many([pd.Series(STEPS[0, 0], DATES)], degree=0)
    with pytest.raises(ValueError, match="segments is a keyword"):
        vj.fit_many(STEPS, 3)


def test_a_cube_in_dask_stays_lazy_and_runs_on_a_cluster(cube):
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it computed")):
        lazy = vj.fit_many(cube.chunk(lat=2, time=15), x="time", segments=2, degree=0)
    on_loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=1, threads_per_worker=2, **on_loopback) as cluster, Client(cluster):
        xr.testing.assert_identical(lazy.compute(), vj.fit_many(cube, x="time", segments=2, degree=0))
