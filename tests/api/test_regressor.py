import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import vega_jax as vj


def test_it_passes_scikit_learns_checks():
    """With one segment, which spares compiling a search for each of the checks' shapes."""
    results = check_estimator(vj.SegmentedRegressor(1), on_skip=None)
    assert sum(own["status"] == "passed" for own in results) > 40


def test_a_grid_search_in_a_pipeline_finds_the_knot():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"price": rng.normal(size=120), "age": rng.uniform(0, 10, 120)})
    y = 2 * X.price + abs(X.age - 6) + rng.normal(0, 0.2, 120)
    model = vj.SegmentedRegressor(column="age", continuous=True)
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), model)
    search = GridSearchCV(pipeline, {"segmentedregressor__segments": [1, 2]}, cv=KFold(3)).fit(X, y)
    assert search.best_params_ == {"segmentedregressor__segments": 2} and search.best_score_ > 0.98
    direct = vj.fit(X.age, y, 2, continuous=True, fixed_covariates=X.price)
    np.testing.assert_allclose(search.predict(X), direct.fitted, atol=1e-6)
    with pytest.raises(ValueError, match="column names no column"):
        model.set_params(column="years").fit(X, y)


def test_it_takes_every_option_of_fit_that_is_no_column():
    columns = {"covariates", "fixed_covariates", "weights", "subject", "groups", "control", "exposure", "trials"}
    options = {name: default for name, default in vj.fit.__kwdefaults__.items() if name not in columns}
    assert vj.SegmentedRegressor().get_params() == options | {"segments": "auto", "column": 0}


def test_dates_and_labels_keep_their_types():
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"day": pd.date_range("2020", periods=100), "shop": rng.choice(["a", "b"], 100)})
    y = 5 * (X.day >= "2020-03-01") + (X.shop == "b") + rng.normal(0, 0.1, 100)
    model = vj.SegmentedRegressor(2, "day").fit(X, y)
    assert model.breakpoints_[0] == np.datetime64("2020-03-01")
    np.testing.assert_allclose(model.predict(X.astype({"day": "M8[s]"})), y, atol=0.4)
    with pytest.raises(ValueError, match="'day' holds datetime64"):
        vj.SegmentedRegressor(2, "y").fit(X.assign(y=y), y)
