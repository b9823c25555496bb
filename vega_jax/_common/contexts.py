"""Our traced code under the caller's JAX settings: strict promotion, explicit mesh axes, and `shard_map`."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec

T = TypeVar("T")

ITEMS = "batch of items"  # the axis of the `vmap` that runs a kernel

_data_axes: ContextVar[frozenset[Any]] = ContextVar("data_axes", default=frozenset())


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """JAX's default rules, which our arithmetic of indices, masks and floats is written for."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def default_device() -> Any:
    """Where a program would run. `jax.default_backend` does not heed `jax.default_device`."""
    chosen = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def on_cpu() -> bool:
    """Whether to shape a program for a CPU. Either shape runs anywhere, so a wrong guess costs only time."""
    return bool(default_device().platform == "cpu")


def with_auto_axes(function: Callable[..., T], *arguments: Any) -> T:
    """Call it with explicit mesh axes left to the compiler: JAX cannot infer how a batched gather is sharded."""
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(array).sharding.mesh for array in arrays)]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(*arguments)


@contextlib.contextmanager
def advice_on_closures() -> Iterator[None]:
    """JAX can leave only a function's arguments to the compiler, and not the arrays that it closes over."""
    try:
        yield
    except Exception as error:
        if type(error).__name__ == "ShardingTypeError" or "should match the aval mesh" in str(error):
            error.add_note("With explicit mesh axes, pass sharded arrays through args=, and not in a closure.")
        raise


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` along which any leaf differs."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)))


def varying_like(tree: T, *others: Any) -> T:
    """The same values, marked as differing wherever they or the others do. `shard_map` asks that of a loop's start."""
    axes = varying_axes((tree, others))
    return jax.tree.map(functools.partial(_vary, axes), tree) if axes else tree


@contextlib.contextmanager
def computing_from(data: Any) -> Iterator[None]:
    """Within it, `varying_with_data` knows the axes of an enclosing `shard_map` along which the data differ."""
    token = _data_axes.set(varying_axes(data))
    try:
        yield
    finally:
        _data_axes.reset(token)


def varying_with_data(tree: T) -> T:
    """`varying_like` the data, for a loop that only closes over them."""
    axes = _data_axes.get() | varying_axes(tree)
    return jax.tree.map(functools.partial(_vary, axes), tree) if axes else tree


def cond(predicate: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`. JAX cannot batch one whose predicate varies under `shard_map`, so there both sides run."""
    if not varying_axes(predicate):
        return lax.cond(predicate, if_true, if_false)
    return select(predicate, if_true(), if_false())


def in_any_item(predicate: Any) -> Any | None:
    """Whether it holds for any item of a kernel's batch; or None, outside such a batch."""
    try:
        lax.axis_size(ITEMS)
    except NameError:  # the axis is unbound
        return None
    return lax.pmax(predicate.astype(jnp.int32), ITEMS) > 0


def select(condition: Any, if_true: T, if_false: T) -> T:
    """`jnp.where` of every leaf."""
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)


def _vary(axes: frozenset[Any], leaf: Any) -> Any:
    missing = axes - varying_axes(leaf)
    return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf
