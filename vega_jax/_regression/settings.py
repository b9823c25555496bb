"""The user's options for the model's form and for the search."""

import dataclasses
import numbers
from typing import Any

import numpy as np

from vega_jax import _families
from vega_jax._common.checks import check_choice, check_count, check_flag
from vega_jax._families._base import Family
from vega_jax._optimize.base import Algorithm, check_algorithm
from vega_jax._regression.model import FEW_SEGMENTS, Model

_DEFAULT_SEARCH: dict[str, Any] = {"fitness": "auto", "algorithm": None, "max_generations": None, "refine": True}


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
    family: Any = "gaussian"  # a `Family`, once checked
    tau: float = 0.5
    delta: float | None = None
    flat: Any = ()  # a tuple, once checked
    on_rows: bool = False
    change: str = "mean"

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
        self._check_family()
        self._check_flat()
        self._check_change()

    def _check_change(self) -> None:
        check_choice("change", self.change, ("mean", "variance", "both"))
        clashes = {
            f'family="{self.family.name}"': not self.family.least_squares,
            "continuous=True": self.continuous,
            "flat": self.flat,
            "algorithm, max_generations, fitness or refine=False": self.asks_for_ga,
        }
        if self.change != "mean" and (clash := next((name for name, given in clashes.items() if given), None)):
            raise ValueError(
                f'change="{self.change}" is a normal likelihood with jumps, and takes no {clash}; drop one'
            )

    def _check_family(self) -> None:
        if not isinstance(self.family, Family):
            object.__setattr__(self, "family", _families.named(self.family))
        if not isinstance(self.tau, numbers.Real) or not 0 < float(self.tau) < 1:
            raise ValueError(f"tau must be a number strictly between 0 and 1, not {self.tau!r}")
        if self.delta is not None and not (isinstance(self.delta, numbers.Real) and 0 < float(self.delta) < np.inf):
            raise ValueError(f"delta must be a positive number in y's units, not {self.delta!r}")
        _families.check_options(self.family, tau=None if self.tau == 0.5 else self.tau, delta=self.delta)

    @property
    def tuning(self) -> float | None:
        """The family's τ or δ, if it has one and that was given."""
        return getattr(self, self.family.tuning_option) if self.family.tuning_option else None

    def _check_flat(self) -> None:
        given = () if self.flat is None else np.atleast_1d(np.asarray(self.flat, object))
        object.__setattr__(self, "flat", tuple(sorted({check_count("flat", k, -FEW_SEGMENTS) for k in given})))
        if self.flat and self.degree == 0:
            raise ValueError("flat has no meaning with degree=0, where every segment is flat; drop one of them")
        for k in self.flat:
            if self.continuous and k != -1 and k + 1 in self.flat:
                raise ValueError(_two_flat(k, k + 1))

    def model(self, covariates: int, fixed: int, responses: int = 1) -> Model:
        """The model of data with these columns."""
        form = int(self.degree), bool(self.continuous), covariates, fixed
        model = Model(*form, self.family, self.flat, self.on_rows, responses, self.change)
        if model.has_scales and responses > 1:
            raise ValueError(f'change="{self.change}" takes one response; fit each column of y on its own')
        if model.has_scales and not model.separable:
            raise ValueError(
                'change="both" takes no fixed_covariates or season; fit the mean with them, and then its residuals '
                'with change="variance", or give them as covariates'
            )
        if self.method == "exact" and not model.separable:
            cause = "continuous=True" if model.continuous else "fixed_covariates or season"
            raise ValueError(
                f'method="exact" cannot search a model with {cause}, which ties segments together; use method="vega"'
            )
        special = f'family="{self.family.name}"' if not self.family.least_squares else "flat" if self.flat else None
        if special and self.method == "exact" and not model.has_exact_levels:
            raise ValueError(
                f'method="exact" cannot search this model with {special}: beyond least squares, it serves only levels '
                '(degree=0) of counts, gamma amounts or a quantile; use method="vega"'
            )
        if (special or responses > 1) and self.fitness == "moments":
            raise ValueError(f'fitness="moments" cannot score a model with {special or "several responses"}; drop it')
        if responses > 1 and not self.family.least_squares:
            raise ValueError(f"several responses share their breaks under least squares alone, not with {special}")
        return model

    def for_audit(self) -> "Settings":
        """What replicates are checked against: their own program with more effort, unless that is a bare GA."""
        return self if self.refine else dataclasses.replace(self, **_DEFAULT_SEARCH)

    @property
    def asks_for_ga(self) -> bool:
        """Whether an option that only a GA has was given."""
        return any(getattr(self, name) != default for name, default in _DEFAULT_SEARCH.items())


def sizes_for(family: Family, exposure: Any, trials: Any) -> Any:
    """Whichever of the two was given, or an error if it belongs to another family."""
    _families.check_options(family, exposure=exposure, trials=trials)
    return trials if exposure is None else exposure


def flat_fault(model: Model, segments: int) -> str | None:
    """Why the option `flat` does not suit so many segments, if it does not."""
    if absent := [k for k in model.flat if not -segments <= k < segments]:
        return f"flat names segment {absent[0]}, but segments={segments} gives only 0 to {segments - 1}; change one"
    flat = model.flat_segments(segments)
    return next((_two_flat(k, k + 1) for k in sorted(flat) if model.continuous and k + 1 in flat), None)


def _two_flat(first: int, second: int) -> str:
    return f"flat segments {first} and {second} are joined neighbours, and so one level; drop one, or continuous=True"
