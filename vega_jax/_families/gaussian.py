"""Least squares."""

from typing import Any

from vega_jax._families._base import Losses, Rows, Smooth, Words


class Gaussian(Smooth):
    words = Words(loss="residual sum of squares")
    least_squares = True

    def losses(self, xp: Any, y: Rows, tuning: Any) -> Losses:
        return lambda eta: xp.square(y - eta)

    def information(self, xp: Any, eta: Rows, tuning: Any) -> Rows:
        return xp.ones_like(eta)

    def working_response(self, xp: Any, y: Rows, weights: Rows, eta: Rows, tuning: Any) -> tuple[Rows, Rows]:
        return y, weights


FAMILY = Gaussian()
