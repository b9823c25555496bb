"""The given seasons of a stack. One typical series settles their columns, and each of the others must agree."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from vega_jax._regression import waves
from vega_jax._regression.waves import Wave
from vega_jax._series.axis import Axis, typical_step
from vega_jax._series.columns import Vector
from vega_jax._series.designs import dense
from vega_jax._series.season import SHORTEST_PERIOD, cycle_time, phases, season_of

Rows = Float[Array, " rows"]


class Seasons(NamedTuple):
    """Every wave that the periods have at the typical series' step."""

    each: tuple[Wave, ...] = ()
    kept: tuple[bool, ...] = ()  # whether each is independent of those before it
    months: int = 0  # in one step of a period; 0 where periods are in x's own units

    @classmethod
    def of(cls, axis: Axis, x: Vector, periods: tuple[float, ...]) -> "Seasons":
        """On that series' sorted x; or a ValueError, if they do not suit it."""
        season = season_of(axis, x, periods)
        step = typical_step(cycle_time(axis, x, season.months))
        each = tuple(wave for period in season.periods for wave in waves.waves(period, period / step))
        return cls(each, tuple(wave in season.waves for wave in each), season.months)

    @property
    def periods(self) -> tuple[float, ...]:
        return tuple(dict.fromkeys(wave.period for wave in self.each))

    def columns(self, time: Rows) -> tuple[Rows, ...]:
        """Those that `season_of` gives for these times, which end in copies of the last."""
        time = time - time[0]
        seen = {period: jnp.sort(phases(jnp, time, period)) for period in self.periods}

        def centred(wave: Wave) -> Rows:
            own = seen[wave.period]
            return wave.at(jnp, time) - jnp.round(wave.at(jnp, own).mean(where=_is_first(own)), 7)

        return tuple(centred(wave) for wave, kept in zip(self.each, self.kept) if kept)

    def suit(self, time: Rows) -> Bool[Array, ""]:
        """Whether it would keep the same waves."""
        time, step, periods = time - time[0], typical_step(time), np.array(self.periods)
        counts = np.array([sum(wave.period == period for wave in self.each) for period in self.periods])
        fit = (periods >= SHORTEST_PERIOD * step) & (periods <= time[-1]) & (waves.count(jnp, periods / step) == counts)
        kept = dense.are_independent(jnp.stack([wave.at(jnp, time) for wave in self.each]), _is_first(time))
        has_same_months = (jnp.diff(time) == 1).any() if self.months else True
        return fit.all() & (kept == np.array(self.kept)).all() & has_same_months


def _is_first(values: Rows) -> Bool[Array, " rows"]:
    """Of those that are equal."""
    return jnp.diff(values, prepend=-np.inf) > 0
