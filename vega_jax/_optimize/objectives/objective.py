"""The user's `fun`, `inner` and constraints as functions of z alone, in JAX or on the host."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from vega_jax._optimize.objectives import feasibility, host
from vega_jax._optimize.objectives.feasibility import Measured, Rules
from vega_jax._optimize.objectives.host import HostObjective

_NOT_TRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)

_CALLS = {
    "fun": "fun(z, theta, key, *args), in which theta is left out without inner, and key without noisy=True",
    "inner": "inner(z, key, *args), in which key is left out without noisy=True",
    "constraints": "constraints(z, *args)",
    "equalities": "equalities(z, *args)",
}


@dataclasses.dataclass(frozen=True)
class Objective:
    """Beside a `fun` on the host, any other function that JAX cannot trace runs there too.

    A noisy objective is given a key, which `fun` and `inner` take before the args.
    """

    fun: Callable[..., Any]
    inner: Callable[..., Any] | None = None
    constraints: Callable[..., Any] | None = None
    equalities: Callable[..., Any] | None = None
    args: tuple = ()
    has_aux: bool = False
    whole: Callable[[PyTree], PyTree] = lambda z: z  # what the user's functions take, from what is searched
    run: Any = 0  # the number of the host's record

    def __post_init__(self) -> None:
        others = [own for own in (self.inner, self.constraints, self.equalities) if own is not None]
        if not all(map(callable, [self.fun, *others])):
            raise ValueError(
                "fun, and inner, constraints and equalities if given, must be functions; "
                "for several constraints, give one function that returns a list"
            )
        if not self.is_on_host and any(isinstance(own, HostObjective) for own in (self.constraints, self.equalities)):
            raise ValueError("constraints on the host need fun there too; pass vj.host_objective(fun)")

    @property
    def is_on_host(self) -> bool:
        return isinstance(self.fun, HostObjective)

    def rules(self, z: PyTree, tol: Any = None) -> Rules:
        """For points like z."""
        limits, misses = jax.eval_shape(self.rows, z)
        return Rules((limits.size, misses.size), feasibility.default_tol(misses.dtype) if tol is None else tol)

    def measure(self, z: PyTree, key: Array | None = None, tol: Any = 0.0) -> Measured:
        """The host is spared points that break an inequality."""
        limits, misses = self.rows(z)
        return Measured(self.value(z, key, ((limits <= 0).all(), (abs(misses) <= tol).all())), limits, misses)

    def value(self, z: PyTree, key: Array | None = None, holds: tuple[Any, Any] = (True, True)) -> Float[Array, ""]:
        """`fun` at z, where the inequalities and the equalities may hold or not."""
        if isinstance(self.fun, HostObjective):
            inner = self._on_host(self.inner, z, key)
            point = (self.whole(z), *_keyed(key)) if inner else self._point(z, key)
            return host.loss(self.fun, inner, self.run, holds, point, self.args, self.has_aux, _float_like(z))
        value = self._returned(z, key)[0]
        if isinstance(value, tuple):
            raise ValueError("fun must return one real number, not a tuple; for (loss, aux), pass has_aux=True")
        if (value := jnp.asarray(value)).shape or jnp.iscomplexobj(value):
            raise ValueError(f"fun must return one real number, not {value.dtype} of shape {value.shape}")
        return _as_float(value, z)

    def theta(self, z: PyTree, key: Array | None = None) -> Any:
        """`inner` at z; None if there is none, or it runs on the host."""
        if self.inner is None or self._on_host(self.inner, z, key):
            return None
        return _traced("inner", self.inner, self.whole(z), *_keyed(key), *self.args)

    def aux(self, z: PyTree, key: Array | None = None) -> Any:
        """None if there is none, or `fun` runs on the host."""
        return self._returned(z, key)[1] if self.has_aux and not self.is_on_host else None

    def rows(self, z: PyTree) -> tuple[Float[Array, " inequalities"], Float[Array, " equalities"]]:
        """The constraints at z, flat."""
        return self._flat("constraints", self.constraints, z), self._flat("equalities", self.equalities, z)

    def _flat(self, name: str, function: Callable[..., Any] | None, z: PyTree) -> Float[Array, " rows"]:
        if function is None:
            return jnp.zeros(0, _float_like(z).dtype)
        if on_host := self._on_host(function, z):
            entries = sum(leaf.size for leaf in jax.tree.leaves(z))
            return host.rows(name, on_host, self.run, self.whole(z), self.args, entries, _float_like(z).dtype)
        leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(_traced(name, function, self.whole(z), *self.args))]
        if not leaves or any(leaf.dtype == bool or jnp.iscomplexobj(leaf) for leaf in leaves):
            raise ValueError(host.WRONG_ROWS[name])
        return _as_float(jnp.concatenate(leaves), z)

    def _point(self, z: PyTree, key: Array | None) -> tuple:
        """What `fun` takes before the args."""
        return self.whole(z), *([] if self.inner is None else [self.theta(z, key)]), *_keyed(key)

    def _returned(self, z: PyTree, key: Array | None) -> tuple[Any, Any]:
        returned = _traced("fun", self.fun, *self._point(z, key), *self.args)
        return host.loss_and_aux(returned) if self.has_aux else (returned, None)

    def _on_host(self, function: Callable[..., Any] | None, z: PyTree, key: Any = None) -> HostObjective | None:
        if function is None or not isinstance(self.fun, HostObjective):
            return None
        if isinstance(function, HostObjective):
            return function
        try:
            jax.eval_shape(lambda: function(self.whole(z), *_keyed(key), *self.args))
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
    except TypeError as error:
        error.add_note(f"minimize called {name} with {len(arguments)} arguments, as {_CALLS[name]}")
        raise


def _as_float(value: Array, z: PyTree) -> Array:
    if jnp.issubdtype(value.dtype, jnp.floating) and value.dtype.itemsize >= 4:
        return value
    return value.astype(_float_like(z).dtype)


def _float_like(z: PyTree) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((), jnp.result_type(np.float32, *jax.tree.leaves(z)))


def _keyed(key: Array | None) -> list[Array]:
    return [] if key is None else [key]
