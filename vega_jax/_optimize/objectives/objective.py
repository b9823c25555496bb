"""The user's `fun`, `inner` and `constraints` as functions of z alone, in JAX or on the host."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from vega_jax._optimize.objectives import feasibility, host
from vega_jax._optimize.objectives.host import HostObjective

_NOT_TRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


@dataclasses.dataclass(frozen=True)
class Objective:
    """Beside a `fun` on the host, an `inner` or `constraints` that JAX cannot trace runs there too."""

    fun: Callable[..., Any]
    args: tuple
    inner: Callable[..., Any] | None
    constraints: Callable[..., Any] | None
    run: Any = 0  # the number of the host's record

    def __post_init__(self) -> None:
        if not all(callable(own) for own in (self.fun, self.inner or self.fun, self.constraints or self.fun)):
            raise ValueError("fun, and inner and constraints if given, must be functions")
        if isinstance(self.constraints, HostObjective) and not isinstance(self.fun, HostObjective):
            raise ValueError("constraints on the host need fun there too; pass vj.host_objective(fun)")

    def loss(self, z: PyTree) -> Float[Array, ""]:
        """What the search ranks points by."""
        if self.constraints is None:
            return self.value(z)
        if on_host := self._on_host(self.constraints, z):
            violation = host.violation(on_host, self.run, z, self.args)
        else:
            violation = feasibility.violation(self.limits(z))
        return feasibility.ranked(self.value(z, violation == 0), violation)

    def value(self, z: PyTree, feasible: Any = True) -> Float[Array, ""]:
        """`fun` at z. The host is spared points that are not feasible."""
        if isinstance(self.fun, HostObjective):
            inner = self._on_host(self.inner, z)
            point = (z,) if inner or self.inner is None else (z, self.theta(z))
            return host.loss(self.fun, inner, self.run, feasible, point, self.args)
        point = (z,) if self.inner is None else (z, self.theta(z))
        value = jnp.asarray(_traced("fun", self.fun, *point, *self.args))
        if value.shape or jnp.iscomplexobj(value):
            raise ValueError(f"fun must return one real number, not {value.dtype} of shape {value.shape}")
        return _as_float(value, z)

    def theta(self, z: PyTree) -> Any:
        """`inner` at z; None if there is none, or it runs on the host."""
        if self.inner is None or self._on_host(self.inner, z):
            return None
        return _traced("inner", self.inner, z, *self.args)

    def limits(self, z: PyTree) -> Float[Array, " constraints"]:
        """The constraints at z, flat."""
        assert self.constraints is not None
        leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(_traced("constraints", self.constraints, z, *self.args))]
        if not leaves or any(leaf.dtype == bool or jnp.iscomplexobj(leaf) for leaf in leaves):
            raise ValueError(host.WRONG_CONSTRAINTS)
        return _as_float(jnp.concatenate(leaves), z)

    def _on_host(self, function: Callable[..., Any] | None, z: PyTree) -> HostObjective | None:
        if function is None or not isinstance(self.fun, HostObjective):
            return None
        if isinstance(function, HostObjective):
            return function
        try:
            jax.eval_shape(lambda: function(z, *self.args))
        except Exception:  # plain Python fails on a tracer in many ways, and a true fault comes again on the host
            return HostObjective(function)
        return None


def _traced(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except _NOT_TRACEABLE as error:
        raise TypeError(
            f"{name} uses NumPy or Python on values that JAX is tracing; write it with jax.numpy, "
            "or pass vj.host_objective(fun)"
        ) from error


def _as_float(value: Array, z: PyTree) -> Array:
    if jnp.issubdtype(value.dtype, jnp.floating) and value.dtype.itemsize >= 4:
        return value
    return value.astype(jnp.result_type(np.float32, *jax.tree.leaves(z)))
