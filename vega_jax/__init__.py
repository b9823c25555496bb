"""The Voronoi-Elitism Genetic Algorithm on JAX, and segmented regression with honest uncertainty.

Names load on first use, so importing the package starts no backend and loads neither pandas nor matplotlib.
"""

import importlib
from typing import TYPE_CHECKING, Any

from vega_jax._common import forks as _forks  # noqa: F401  # it must be watching before any fork

__version__ = "0.1.0"

if TYPE_CHECKING:
    from vega_jax import datasets as datasets
    from vega_jax._api.bootstrap import bootstrap as bootstrap
    from vega_jax._api.bootstrap_estimator import EstimatorBootstrap as EstimatorBootstrap
    from vega_jax._api.bootstrap_estimator import bootstrap_estimator as bootstrap_estimator
    from vega_jax._api.bootstrap_result import Bootstrap as Bootstrap
    from vega_jax._api.break_test import BreakTest as BreakTest
    from vega_jax._api.break_test import test_break as test_break
    from vega_jax._api.fit import fit as fit
    from vega_jax._api.fit_many import fit_many as fit_many
    from vega_jax._api.fit_result import Fit as Fit
    from vega_jax._api.joinpoint import joinpoint as joinpoint
    from vega_jax._api.load import load as load
    from vega_jax._api.pure.partition import partition as partition
    from vega_jax._api.pure.segment import fit_at as fit_at
    from vega_jax._api.pure.segment import segment as segment
    from vega_jax._api.pure.soft_segment import soft_segment as soft_segment
    from vega_jax._api.quantile_regression import QuantileFit as QuantileFit
    from vega_jax._api.quantile_regression import quantile_regression as quantile_regression
    from vega_jax._api.regressor import SegmentedRegressor as SegmentedRegressor
    from vega_jax._files.reader import read_table as read_table
    from vega_jax._optimize.adaptive.algorithm import AdaptiveVega as AdaptiveVega
    from vega_jax._optimize.base import State as State
    from vega_jax._optimize.minimize import Result as Result
    from vega_jax._optimize.minimize import minimize as minimize
    from vega_jax._optimize.objectives.host import host_objective as host_objective
    from vega_jax._optimize.objectives.inner import optax_inner as optax_inner
    from vega_jax._optimize.paper import EliteWeighted as EliteWeighted
    from vega_jax._optimize.paper import RandomMating as RandomMating
    from vega_jax._optimize.paper import Vega as Vega
    from vega_jax._optimize.paper import VoronoiPartitionSearch as VoronoiPartitionSearch
    from vega_jax._optimize.problem import Problem as Problem
    from vega_jax._optimize.search import Search as Search
    from vega_jax._optimize.status import Status as Status
    from vega_jax._regression.embedding.soft import SoftSolution as SoftSolution
    from vega_jax._regression.embedding.solution import Solution as Solution
    from vega_jax._report.optimizer_plots import plot_cells as plot_cells
    from vega_jax._report.optimizer_plots import plot_convergence as plot_convergence

_MODULES = {
    "_api.bootstrap": "bootstrap",
    "_api.bootstrap_estimator": "EstimatorBootstrap bootstrap_estimator",
    "_api.break_test": "BreakTest test_break",
    "_api.fit": "fit",
    "_api.bootstrap_result": "Bootstrap",
    "_api.fit_many": "fit_many",
    "_api.quantile_regression": "QuantileFit quantile_regression",
    "_api.fit_result": "Fit",
    "_api.joinpoint": "joinpoint",
    "_api.load": "load",
    "_api.regressor": "SegmentedRegressor",
    "_api.pure.partition": "partition",
    "_report.optimizer_plots": "plot_cells plot_convergence",
    "_api.pure.segment": "fit_at segment",
    "_api.pure.soft_segment": "soft_segment",
    "_files.reader": "read_table",
    "_optimize.adaptive.algorithm": "AdaptiveVega",
    "_optimize.base": "State",
    "_optimize.objectives.host": "host_objective",
    "_optimize.objectives.inner": "optax_inner",
    "_optimize.minimize": "Result minimize",
    "_optimize.paper": "EliteWeighted RandomMating Vega VoronoiPartitionSearch",
    "_optimize.problem": "Problem",
    "_optimize.search": "Search",
    "_optimize.status": "Status",
    "_regression.embedding.soft": "SoftSolution",
    "_regression.embedding.solution": "Solution",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}
__all__ = sorted([*_HOMES, "datasets"])


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return importlib.import_module("vega_jax.datasets")
    if name not in _HOMES:
        raise AttributeError(f"module 'vega_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"vega_jax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
