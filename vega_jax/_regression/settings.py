"""The user's options for the model's form and for the search."""

import dataclasses

from vega_jax._common.checks import check_choice, check_count, check_flag
from vega_jax._optimize.base import Algorithm, check_algorithm
from vega_jax._regression.model import Model

MOST_SEGMENTS = 100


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
        check_flag("continuous", self.continuous)
        check_flag("refine", self.refine)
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

    def for_audit(self) -> "Settings":
        """What replicates are checked against: their own program with more effort, unless that is a bare GA."""
        return self if self.refine else Settings(self.degree, self.continuous)

    @property
    def asks_for_ga(self) -> bool:
        """Whether an option that only a GA has was given."""
        return (
            not self.refine or self.algorithm is not None or self.max_generations is not None or self.fitness != "auto"
        )
