"""Derivatives at a solution: of the minimum by the envelope theorem, and of its place by the implicit function theorem.

Both rest on the Lagrangian of the constraints that are active there, among which the bounds count.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from vega_jax._common.contexts import varying_like
from vega_jax._optimize.box.space import Place, Space

Rows = Float[Array, " rows"]  # a value for each constraint, then each lower bound, then each upper bound

_LONGEST_STEP = 0.1  # of the box, for the trial step that shows what is active
_PROJECTION_STEPS = 1000


class Inputs(NamedTuple):
    """All that a solution depends on."""

    space: Space
    of_value: list[Any]
    of_limits: list[Any]


class Program(NamedTuple):
    """Minimise `value(place, *inputs)` where `limits(place, *inputs) <= 0`; but the first few must equal 0."""

    value: Callable[..., Float[Array, ""]]
    limits: Callable[..., Float[Array, " constraints"]] | None
    equalities: int = 0

    def value_at(self, place: Place, inputs: Inputs) -> Float[Array, ""]:
        return self.value(place, *inputs.of_value).astype(place.dtype)

    def rows_at(self, place: Place, inputs: Inputs) -> Rows:
        limits = [self.limits(place, *inputs.of_limits).astype(place.dtype)] if self.limits else []
        return jnp.concatenate([*limits, inputs.space.low - place, place - inputs.space.high])


class _Corner(NamedTuple):
    """Which rows hold a solution in place, and units in which its equations are well scaled."""

    active: Bool[Array, " rows"]
    row_scales: Rows  # 0 where a row is not active
    scales: Place  # 0 for a whole number, which does not move
    is_stationary: Bool[Array, ""]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def envelope_value(program: Program, loss: Array, place: Place, inputs: Inputs) -> Array:
    """The loss already found, with the envelope theorem's derivative. Only a derivative calls `fun` again."""
    return loss


@envelope_value.defjvp
def _envelope_rule(program: Program, primals: Any, tangents: Any) -> tuple[Array, Array]:
    loss, place, inputs = primals
    held = _held_still(place, inputs)
    change = jax.jvp(lambda own: program.value(held, *own), (inputs.of_value,), (tangents[2].of_value,))[1]
    if program.limits:
        multipliers = _multipliers(program, held, inputs, _corner(program, held, inputs))
        moved = jax.jvp(lambda own: program.rows_at(held, own), (inputs,), (tangents[2],))[1]
        change += jnp.where(multipliers != 0, multipliers * moved, 0).sum().astype(change.dtype)
    return envelope_value(program, loss, place, inputs), change


@jax.custom_jvp
def _held_still(place: Place, inputs: Inputs) -> Place:
    """The place, for a first derivative. A second would need to know how it moves with the inputs."""
    return place


@_held_still.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        'minimize(...).fun has no second derivative unless x moves with the inputs; pass gradient="implicit"'
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_value(program: Program, loss: Array, place: Place, inputs: Inputs) -> Array:
    """The loss already found, with the derivative of `fun` at a place that moves."""
    return loss


@implicit_value.defjvp
def _value_rule(program: Program, primals: Any, tangents: Any) -> tuple[Array, Array]:
    change = jax.jvp(lambda place, inputs: program.value(place, *inputs.of_value), primals[1:], tangents[1:])[1]
    return implicit_value(program, *primals), change


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_place(program: Program, place: Place, inputs: Inputs) -> Place:
    """The place already found. It moves so as to stay optimal; its derivative is NaN if it is far from stationary."""
    return place


@implicit_place.defjvp
def _place_rule(program: Program, primals: Any, tangents: Any) -> tuple[Place, Place]:
    place = implicit_place(program, *primals)
    inputs = primals[1]
    corner = _corner(program, place, inputs)
    multipliers = _multipliers(program, place, inputs, corner)

    def conditions(place: Place, inputs: Inputs) -> Array:
        """All 0 at an optimum, in the corner's units."""

        def lagrangian(place: Place) -> Array:
            return (
                program.value_at(place, inputs)
                + jnp.where(corner.active, multipliers * program.rows_at(place, inputs), 0).sum()
            )

        pull = jax.grad(lagrangian)(place)
        rows = program.rows_at(place, inputs)
        return jnp.concatenate([_scaled(pull, corner.scales), _scaled(rows, corner.row_scales)])

    entries = len(place)
    left = _scaled(jax.jacfwd(conditions)(place, inputs), corner.scales[None])
    right = jnp.pad(left[entries:].T, [(0, len(left) - entries), (0, 0)])
    undo = _inverse(jnp.concatenate([left, right], 1))[:entries]
    change = jax.jvp(functools.partial(conditions, place), (inputs,), (tangents[1],))[1]
    # At a kink the conditions may not depend on the inputs at all, but the value does, and so carries the NaN.
    rise = jax.jvp(functools.partial(program.value_at, place), (inputs,), (tangents[1],))[1]
    return place, jnp.where(corner.is_stationary, 0, jnp.nan) * rise - corner.scales * (undo * change[None]).sum(1)


def _corner(program: Program, place: Place, inputs: Inputs) -> _Corner:
    """Project a short step downhill on to the linearised rows. Those that push back are active."""
    place, inputs = lax.stop_gradient((place, inputs))
    space = inputs.space
    pull = jax.grad(program.value_at)(place, inputs)
    widths = jnp.where(space.free, space.high - space.low, 1)
    if space.log is not None:
        widths = jnp.where(space.log & space.free, jnp.abs(place * jnp.log(space.high / space.low)), widths)
    if space.integer is not None:
        widths = jnp.where(space.integer, 0, widths)
    curvatures = jnp.abs(_scaled(jnp.diag(jax.jacfwd(jax.grad(program.value_at))(place, inputs)), widths**2))
    stiffness = jnp.maximum(curvatures, jnp.abs(_scaled(pull, widths)).max() / _LONGEST_STEP)
    reach = lax.rsqrt(jnp.where(stiffness > 0, stiffness, jnp.where(stiffness.max() > 0, stiffness.max(), 1)))
    scales = widths * reach

    normals = _scaled(jax.jacfwd(program.rows_at)(place, inputs), scales[None])
    lengths = jnp.sqrt(jnp.square(normals).sum(1))
    rows = program.rows_at(place, inputs)
    usable = (lengths > 0) & jnp.isfinite(lengths) & jnp.isfinite(rows)
    row_scales = jnp.where(usable, 1 / lengths, 0)
    normals, slack = _scaled(normals, row_scales[:, None]), _scaled(-rows, row_scales)
    is_equality = np.arange(len(rows)) < program.equalities
    slack = jnp.where(is_equality, 0, slack)
    near = usable & (slack <= jnp.sqrt(jnp.square(_scaled(pull, scales)).sum()))
    pushes, step = _projected(-_scaled(pull, scales), jnp.where(near[:, None], normals, 0), slack, is_equality)

    # A fixed entry follows its bounds whichever way it is pulled.
    fixed = jnp.concatenate([jnp.zeros(len(rows) - 2 * len(place), bool), ~space.free, ~space.free])
    active = usable & ((pushes > 0) | fixed | is_equality)
    is_stationary = jnp.abs(step * reach).max() < _LONGEST_STEP / 2
    return _Corner(active, jnp.where(active, row_scales, 0), scales, is_stationary)


def _projected(step: Place, normals: Float[Array, "rows entries"], slack: Rows, may_pull: Any) -> tuple[Rows, Place]:
    """The rows' pushes, and the nearest step with `normals @ step <= slack`, by accelerated descent on the dual."""
    rate = 1 / jnp.maximum(jnp.abs(jnp.matmul(normals, normals.T, precision="highest")).sum(1), 1)
    least = np.where(may_pull, -np.inf, 0).astype(step.dtype)

    def pushed(pushes: Rows) -> Place:
        return step - (pushes[:, None] * normals).sum(0)

    def descend(turn: Array, carry: tuple[Rows, Rows]) -> tuple[Rows, Rows]:
        pushes, ahead = carry
        after = jnp.maximum(ahead + rate * ((normals * pushed(ahead)[None]).sum(1) - slack), least)
        return after, after + (turn / (turn + 3)).astype(after.dtype) * (after - pushes)

    none = varying_like(jnp.zeros_like(slack), step, normals, slack)
    pushes = lax.fori_loop(0, _PROJECTION_STEPS, descend, (none, none))[0]
    return pushes, pushed(pushes)


def _multipliers(program: Program, place: Place, inputs: Inputs, corner: _Corner) -> Rows:
    """The Lagrange multipliers, with which the active ones balance the gradient."""
    normals = _scaled(jax.jacfwd(program.rows_at)(place, inputs), corner.row_scales[:, None] * corner.scales[None])
    pull = _scaled(jax.grad(program.value_at)(place, inputs), corner.scales)
    return -corner.row_scales * (jnp.linalg.pinv(normals) * pull[:, None]).sum(0)


def _inverse(symmetric: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A pseudo-inverse, after Ruiz's scaling, so that a row is not dropped for its units alone."""
    scales = jnp.ones_like(symmetric[0])
    for _ in range(4):
        largest = jnp.abs(scales[:, None] * lax.stop_gradient(symmetric) * scales[None]).max(1)
        scales *= lax.rsqrt(jnp.where(largest > 0, largest, 1))
    return scales[:, None] * jnp.linalg.pinv(scales[:, None] * symmetric * scales[None]) * scales[None]


def _scaled(values: Array, scales: Array) -> Array:
    """Their product, in which a scale of 0 silences even NaN."""
    return jnp.where(scales != 0, values, 0) * scales
