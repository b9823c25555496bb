"""The user's search options, and the static plan and budget that they lead to."""

import dataclasses
from typing import Any

import numpy as np

from vega_jax._optimize.base import Algorithm, check_algorithm, check_choice, check_count
from vega_jax._optimize.paper import Vega
from vega_jax._regression import table
from vega_jax._regression.model import Model

MOST_SEGMENTS = 100
_ALWAYS_EXHAUSTIVE = 128  # padded rows at which dynamic programming costs less than a GA


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static choices of a search. Equal plans on equal shapes share one compiled program."""

    model: Model
    capacity: int  # the most segments
    block: int = 1  # of the moments table
    generations: int = 0
    masked: bool = False  # whether the GA scores by the masked solve
    refine: bool = True
    grid: int = 0  # places in the refinement's opening dynamic program
    tries: int = 0  # candidates of each kind of move, where segments are coupled
    patience: int = 0  # passes of those moves that must fail


@dataclasses.dataclass(frozen=True)
class Effort:
    """How hard refinement works."""

    grid: int
    tries: int
    patience: int


THOROUGH = Effort(grid=2048, tries=128, patience=3)  # one answer that people will quote
EMBEDDED = Effort(grid=256, tries=64, patience=3)  # a layer of a model
BATCHED = Effort(grid=0, tries=64, patience=3)  # one replicate of thousands


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options that `fit` and `segment` share."""

    degree: int = 1
    continuous: bool = False
    method: str = "vega"
    fitness: str = "auto"
    algorithm: Algorithm | None = None
    max_generations: int | None = None
    restarts: int = 1
    refine: bool = True

    def __post_init__(self) -> None:
        check_count("degree", self.degree, 0, 3)
        check_choice("method", self.method, ("vega", "exact"))
        check_choice("fitness", self.fitness, ("auto", "moments", "masked"))
        check_algorithm(self.algorithm)
        check_count("restarts", self.restarts, 1, 10_000)
        _check_flag("continuous", self.continuous)
        _check_flag("refine", self.refine)
        if self.max_generations is not None:
            check_count("max_generations", self.max_generations, 0)
        if self.continuous and self.degree == 0:
            raise ValueError("continuous=True with degree=0 is one flat line; use degree=1, or continuous=False")
        if self.method == "exact" and (self.algorithm is not None or self.max_generations is not None):
            raise ValueError('method="exact" runs no GA; drop algorithm and max_generations, or use method="vega"')

    def model(self, covariates: int, fixed: int) -> Model:
        """The model of data with these columns."""
        model = Model(int(self.degree), bool(self.continuous), covariates, fixed)
        if self.method == "exact" and not model.separable:
            cause = "continuous=True" if model.continuous else "fixed_covariates or season"
            raise ValueError(
                f'method="exact" cannot search a model with {cause}, which ties segments together; use method="vega"'
            )
        return model

    def plan(
        self, model: Model, capacity: int, rows: int, min_size: int, effort: Effort
    ) -> tuple[Plan, Algorithm | None]:
        """The plan for padded data, and its algorithm: None where the search is exhaustive without one."""
        straight, block = model.straight, table.block_size(min_size)
        grid = effort.grid if straight else min(effort.grid, 512)
        # Where refinement tries every partition, no GA could change its answer, so one runs only if asked for.
        asked = self.algorithm is not None or self.max_generations is not None or self.fitness != "auto"
        certain = self.refine and not asked
        small = model.separable and rows <= max(grid, _ALWAYS_EXHAUSTIVE)
        if capacity == 1 or self.method == "exact" or (certain and small):
            return Plan(model, capacity, grid=rows), None
        if certain and capacity == 2 and (model.separable or (straight and not model.fixed)):
            return Plan(model, capacity, block), None
        if not self.refine:  # the paper's budget; with refinement to follow, far less will do
            default, generations = Vega(population_size=50 * capacity), 2 * capacity
        elif model.separable:
            default, generations = Vega(population_size=8 * capacity, elite_ratio=0.125, cell_samples=1), 3
        else:
            default, generations = (
                Vega(population_size=12 * capacity, elite_ratio=0.125, cell_samples=1),
                capacity + 1,
            )
        generations = generations if self.max_generations is None else int(self.max_generations)
        search = block, generations, self.fitness == "masked", bool(self.refine)
        return Plan(model, capacity, *search, min(grid, rows), effort.tries, effort.patience), self.algorithm or default


def _check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}")
