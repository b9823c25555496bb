"""Fitted means in the user's units: one, or a batch of bootstrap replicates."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from vega_jax._analysis.axis import Vector
from vega_jax._analysis.task import Task
from vega_jax._regression import scale
from vega_jax._regression.kernels import Found
from vega_jax._regression.model import Model, columns


class Curve(NamedTuple):
    """A segment's polynomials are in x less its origin, so that a large x costs no digits."""

    model: Model
    breaks: Int[np.ndarray, "*batch breaks"]
    places: Float[np.ndarray, "*batch breaks"]
    origins: Float[np.ndarray, "*batch segments"]
    local: Float[np.ndarray, "*batch segments p"]
    fixed: Float[np.ndarray, "*batch fixed"]
    rss: Float[np.ndarray, "*batch"]

    @property
    def segments(self) -> int:
        return self.origins.shape[-1]

    @property
    def coefficients(self) -> Float[np.ndarray, "*batch segments p"]:
        """Of polynomials in x itself."""
        return scale.moved(np, self.model, self.local, -self.origins)

    def mean(
        self,
        x: Vector,
        covariates: Float[np.ndarray, "c n"],
        fixed: Float[np.ndarray, "f n"],
        segment: int | None = None,
    ) -> Float[np.ndarray, "*batch n"]:
        """The mean at x, on the segment that holds each x unless one is named."""
        at = np.full((*self.rss.shape, len(x)), segment or 0)
        for k in range(self.segments - 1 if segment is None else 0):
            at += self.places[..., k, None] <= x
        design = columns(self.model, x - np.take_along_axis(self.origins, at, -1), covariates, np)
        return (
            sum(column * np.take_along_axis(self.local[..., i], at, -1) for i, column in enumerate(design))
            + self.fixed @ fixed
        )

    def changes(self, covariates: Float[np.ndarray, " c"]) -> tuple[np.ndarray, np.ndarray]:
        """The jump and the change of slope at each break, with the covariates held at these values."""
        before = scale.moved(np, self.model, self.local[..., :-1, :], self.places - self.origins[..., :-1])
        change = scale.moved(np, self.model, self.local[..., 1:, :], self.places - self.origins[..., 1:]) - before
        factors = [1.0, *covariates]
        jump, bend = (change @ [factors[f] * (power == order) for f, power in self.model.terms] for order in (0, 1))
        return np.zeros_like(jump) if self.model.continuous else jump, bend


def curve_of(task: Task, found: Found, segments: int) -> Curve:
    """A kernel's answer, without its spare segments."""
    x = task.series.x
    breaks = np.asarray(found.partition.breaks[..., : segments - 1], np.int64)
    places = x[breaks]
    if task.model.continuous:
        shares = np.asarray(found.partition.shares[..., : segments - 1], np.float64)
        places = np.where(shares == 1, places, np.minimum(x[breaks - 1] + shares * (places - x[breaks - 1]), places))
    origins = x[np.concatenate([np.zeros((*breaks.shape[:-1], 1), int), breaks], -1)]
    theta = found.theta
    local, fixed = task.scale.restore(
        np,
        task.model,
        np.asarray(theta.coefficients[..., :segments, :], np.float64),
        np.asarray(theta.fixed, np.float64),
    )
    rss = np.asarray(task.scale.restore_rss(np.asarray(theta.rss, np.float64)))
    return Curve(task.model, breaks, places, origins, local, fixed, rss)


def residuals(task: Task, curve: Curve) -> Vector:
    """y less one fitted mean, in sorted order."""
    x, y, _, covariates, fixed = task.series.columns
    return y - curve.mean(x, covariates, fixed)


def design(task: Task, curve: Curve) -> Float[np.ndarray, "free n"]:
    """Columns that span one curve's model at its breaks."""
    x, _, _, covariates, fixed = task.scale.apply(np, *task.series.columns)
    model, bounds = task.model, [0, *curve.breaks, task.n]
    knots = (
        np.concatenate([task.series.x[:1], curve.places, task.series.x[-1:]]) - task.scale.x_centre
    ) / task.scale.x_unit
    result = np.zeros((model.free_coefficients(curve.segments), task.n))
    result[: model.fixed], row = fixed, model.fixed
    for k, (start, end) in enumerate(zip(bounds, bounds[1:])):
        # A continuous term rises from 0 across its segment, and then stays level.
        inside = slice(start, None if model.continuous else end)
        along = np.clip((x[inside] - knots[k]) / ((knots[k + 1] - knots[k]) or 1), 0, 1)
        for (_, power), column in zip(model.terms, columns(model, along, covariates[:, inside], np)):
            if power or k == 0 or not model.continuous:
                result[row, inside], row = column, row + 1
    return result
