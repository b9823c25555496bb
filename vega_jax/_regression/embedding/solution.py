"""The result of `segment` and `fit_at`: a named tuple, which also remembers what `predict` needs."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from vega_jax._common.contexts import usual_promotion, with_auto_axes
from vega_jax._regression.embedding import arguments
from vega_jax._regression.model import Model, columns
from vega_jax._regression.waves import Wave


@dataclasses.dataclass(frozen=True, eq=False)
class Form:
    """How a mean follows from coefficients. It is static, so only solutions of equal forms can be mapped together."""

    model: Model | None = None  # None for a solution that was built by hand, which goes with any other
    waves: tuple[Wave, ...] = ()
    names: tuple[tuple[Any, ...], ...] = ((), ())  # of the covariates and the fixed ones, where those were dicts

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Form) and (None in (self.model, other.model) or self._key == other._key)

    def __hash__(self) -> int:
        return 0

    @property
    def _key(self) -> tuple[Any, ...]:
        assert self.model is not None
        link = float(self.model.family.mean(np, np.ones(1))[0])  # families that share one can be mapped together
        return link, self.model.terms, self.waves, self.names


class _Fields(NamedTuple):
    break_indices: Int[Array, " breaks"]
    breakpoints: Float[Array, " breaks"]
    slopes: Float[Array, "segments *channels"]
    intercepts: Float[Array, "segments *channels"]
    fitted: Float[Array, "n *channels"]
    rss: Float[Array, ""]
    status: Int[Array, ""]
    coefficients: Float[Array, "segments p *channels"]
    fixed_coefficients: Float[Array, "fixed *channels"]


class Pieces(NamedTuple):
    """Each segment's polynomials in x less its start, which keep their digits where x is large."""

    local: Float[Array, "segments p *channels"]
    first: Float[Array, ""]  # the first segment's start


class Solution(_Fields):
    """A segmented fit from `segment` or `fit_at`: a named tuple, and a pytree.

    Where the number of segments was chosen, arrays are padded: `break_indices` with n, and the others with NaN. Where y
    has channels, what differs between them has a last axis for them.

    Attributes:
        break_indices: The rows left of each break.
        breakpoints: The first x of each new segment, or the knots.
        slopes: Each segment's coefficient of x.
        intercepts: Each segment's value at x = 0.
        fitted: The mean at each row.
        rss: The same as `loss`, summed over any channels.
        status: A `Status`. Unless it is 0, the floats are NaN and `break_indices` are -1.
        coefficients: A row for each segment: those of 1, x and its powers, and then the covariates'.
        fixed_coefficients: Those of the fixed covariates, and then of the seasons' sines and cosines.

    Example:
        >>> data = vj.datasets.simulate(100, 2)
        >>> solution = vj.segment(0, data.x, data.y, 2)
        >>> print(solution.n_segments, solution.status)
        2 0
    """

    _form = Form()
    _pieces: Pieces

    @property
    def loss(self) -> Float[Array, ""]:
        """What was minimised."""
        return self.rss

    @property
    def n_segments(self) -> Int[Array, ""]:
        """0 unless `status` is 0."""
        return (self.status == 0) * (1 + (~jnp.isnan(self.breakpoints)).sum(-1, dtype=np.int32))

    @usual_promotion()
    def predict(
        self, x: ArrayLike, covariates: Any = None, fixed_covariates: Any = None
    ) -> Float[Array, "n *channels"]:
        """The mean at new x; for counts, that of one unit of exposure or one trial. It is differentiable.

        Args:
            x: Numbers, in any order.
            covariates, fixed_covariates: Their values at each x, if the fit has them.

        Returns:
            A value for each x; NaN where an input is not finite. A batch of solutions gives a batch of predictions.

        Raises:
            ValueError: If the covariates are not those that were fitted.

        Example:
            >>> x = jnp.arange(10.0)
            >>> print(vj.fit_at(x, abs(x - 4), [4.0], continuous=True).predict([12.0]).round(2))
            [8.]
        """
        model = self._form.model
        if model is None:
            raise ValueError("predict needs a Solution as segment or fit_at gave it, not one built or changed by hand")
        x = arguments.as_array(x)
        if x.ndim > 1:
            raise ValueError(f"x must be one number or have shape (n,), not {x.shape}; use jax.vmap for several")
        names, fixed_names = self._form.names
        breaking = _like_the_fits("covariates", covariates, model.covariates, names, x)
        fixed = _like_the_fits(
            "fixed_covariates", fixed_covariates, model.fixed - len(self._form.waves), fixed_names, x
        )
        means = with_auto_axes(_means, self, x.reshape(-1), breaking, fixed)
        return means if x.ndim else means.squeeze(np.ndim(self.status))


def remembering(fields: Any, pieces: Pieces, form: Form) -> Solution:
    """The solution with these nine fields."""
    solution = Solution(*fields)
    solution._pieces, solution._form = pieces, form
    return solution


def pieces_of(solution: Solution) -> Pieces:
    """One that was built by hand gets stand-ins of the right shapes."""
    return getattr(solution, "_pieces", Pieces(solution.coefficients, solution.rss))


def _flatten(solution: Solution) -> tuple[list[tuple[Any, Any]], Form]:
    keys = map(jax.tree_util.GetAttrKey, (*solution._fields, "_pieces"))
    return [*zip(keys, (*solution, pieces_of(solution)))], solution._form


def _unflatten(form: Form, children: Any) -> Solution:
    *fields, pieces = children
    return remembering(fields, pieces, form)


jax.tree_util.register_pytree_with_keys(Solution, _flatten, _unflatten)


def _like_the_fits(name: str, values: Any, count: int, names: tuple[Any, ...], x: Array) -> Float[Array, "count n"]:
    if names and (given := arguments.names_of(values)):
        if missing := [key for key in names if key not in given]:
            raise ValueError(f"{name} lacks {missing[0]!r}; the fit has {', '.join(map(repr, names))}")
        found = jnp.concatenate([arguments.matrix(f"{name}[{key!r}]", values[key], x.size) for key in names])
    else:
        found = arguments.matrix(name, values, x.size)
    if len(found) != count:
        raise ValueError(f"the fit has {count} {name}, and predict was given {len(found)}; give the same ones")
    return found


@jax.jit
def _means(solution: Solution, x: Array, covariates: Array, fixed: Array) -> Array:
    if solution.status.ndim:
        return jax.vmap(_means, (0, None, None, None))(solution, x, covariates, fixed)
    form, (local, first) = solution._form, solution._pieces
    assert form.model is not None
    model, is_finite = form.model, jnp.isfinite(x + covariates.sum(0) + fixed.sum(0)) & (solution.status == 0)
    harmless = functools.partial(jax.tree.map, lambda leaf: jnp.where(jnp.isnan(leaf), 0, leaf))
    starts, local, shared = harmless((jnp.append(first, solution.breakpoints), local, solution.fixed_coefficients))
    x, covariates, fixed = (
        jnp.where(is_finite, x, starts[0]),
        *(jnp.where(is_finite, own, 0) for own in (covariates, fixed)),
    )
    segment = (solution.breakpoints[:, None] <= x).sum(0)
    design = columns(model, x - starts[segment], covariates)
    fixed = jnp.concatenate([fixed, *(wave.at(jnp, x - starts[0])[None] for wave in form.waves)])

    def mean(local: Array, shared: Array) -> Array:
        eta = (design * local.T[:, segment]).sum(0) + (shared[:, None] * fixed).sum(0)
        return jnp.where(is_finite, model.family.mean(jnp, eta), jnp.nan)

    return (jax.vmap(mean, -1, -1) if local.ndim > 2 else mean)(local, shared)
