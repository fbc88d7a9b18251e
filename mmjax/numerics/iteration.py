"""Control flow that stays cheap under `vmap`, and has derivatives of every order in both modes."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Bool, Int

from .idioms import broadcasting, either, recomputed

Carry = TypeVar("Carry")

_WIDTH = 192


@custom_vmap
def largest_in_batch(count: Int[Array, ""]) -> Int[Array, ""]:
    """The largest `count` over all enclosing `vmap`s. A branch on it stays a branch, and does not become a select."""
    return count


@largest_in_batch.def_vmap
def _largest_in_batch_rule(size: int, batched: Any, count: Int[Array, " batch"]) -> tuple[Array, bool]:
    return largest_in_batch(count.max(initial=0) if batched[0] else count), False


def repeat(step: Callable[[Array, Carry], Carry], carry: Carry, count: Any, limit: int) -> Carry:
    """Apply `step(index, carry)` for the first `count` of at most `limit` indices.

    Unlike `lax.while_loop` this has reverse-mode derivatives, and unlike a masked scan it skips the
    steps that no element of a batch needs. Long loops keep only about 2 √limit carries for the way back.
    """
    count = jnp.nan_to_num(jnp.clip(lax.stop_gradient(jnp.asarray(count, float)), 0, limit)).astype(int)
    needed = largest_in_batch(count)

    def masked(index: Array, old: Carry) -> Carry:
        return either(index < count, step(index, old), old)

    def loop(body: Callable[[Array, Carry], Carry], indices: Array, first: Carry) -> Carry:
        @recomputed
        def advance(old: Carry, index: Array) -> tuple[Carry, None]:
            return lax.cond(index < needed, body, lambda _, same: same, index, old), None

        return lax.scan(advance, first, indices)[0]

    if limit <= 16:
        return lax.cond(needed > 0, lambda first: loop(masked, jnp.arange(limit), first), lambda same: same, carry)
    width = math.isqrt(limit - 1) + 1
    return loop(lambda base, old: loop(masked, base + jnp.arange(width), old), jnp.arange(0, limit, width), carry)


def in_chunks(function: Callable[[Any], Any], arguments: Any, size: int) -> Any:
    """`function` of arrays along their first axis, `size` entries at a time to bound the memory.

    The last chunk is padded, so that `function` compiles once.
    """
    length = len(jax.tree.leaves(arguments)[0])
    if length <= size:
        return function(arguments)
    chunks = -(-length // size)
    index = jnp.minimum(jnp.arange(chunks * -(-length // chunks)), length - 1).reshape(chunks, -1)
    results = lax.map(jax.checkpoint(function), jax.tree.map(lambda x: x[index], arguments))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:length], results)


def with_vmap_rule(function: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which `vmap` turns into `rule(size, batched, *arguments)`. The rule puts the batch on axis 0.

    `custom_vmap` has no transpose, so derivatives go through `function` itself.
    """
    batchable = custom_vmap(lambda *arguments: broadcasting(function)(*arguments))
    wrapped = jax.custom_jvp(lambda *arguments: batchable(*arguments))

    @batchable.def_vmap
    def all_batched(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        results = broadcasting(rule)(size, batched, *arguments)
        return results, jax.tree.map(lambda _: True, results)

    def derivative(primals: Any, tangents: Any) -> tuple[Any, Any]:
        results, dots = jvp_of_varied(broadcasting(function), primals, tangents)
        return batch_first(results, primals), dots

    wrapped.defjvp(derivative, symbolic_zeros=True)
    return wrapped


def batch_first(results: Any, inputs: Any) -> Any:
    """`results`, with the batch of a `vmap` over any of `inputs` on axis 0.

    JAX assumes that a function and its custom derivative rule put the batch on the same axes. A rule that does not
    call the function for its primal results must see to that, by passing them through here. A selection takes the
    batch axis of its condition, and the compiler drops one whose condition is made of empty arrays.
    """
    traced = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.core.Tracer)]
    never = lax.concatenate([np.zeros(0, bool), *(leaf.ravel()[:0] != 0 for leaf in traced)], 0).any()
    return jax.tree.map(lambda x: lax.select(never, x, x), results)


def jvp_of_varied(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` in those leaves alone whose tangent is not a symbolic zero."""
    tree: Any
    leaves, tree = jax.tree.flatten(primals)
    dots = tree.flatten_up_to(tangents)
    varied = [i for i, dot in enumerate(dots) if not isinstance(dot, jax.custom_derivatives.SymbolicZero)]

    def partial(*values: Array) -> Any:
        changed = dict(zip(varied, values, strict=True))
        return function(*tree.unflatten([changed.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(partial, [leaves[i] for i in varied], [dots[i] for i in varied])


def iterate(
    step: Callable[[Carry], Carry], carry: Carry, unfinished: Callable[[Carry], Bool[Array, ""]], limit: int
) -> Carry:
    """Apply `step` while `unfinished(carry)`, and give up after about `limit` steps.

    Under `vmap` every element goes on until the last is done, so further steps must do no harm. The loops
    nest, so that the way back keeps a few hundred carries however large `limit` is.
    """
    depth = math.ceil(math.log(limit, _WIDTH))
    width = math.ceil(limit ** (1 / depth) - 1e-9)

    def loop(body: Callable[[Carry], Carry], first: Carry) -> Carry:
        @recomputed
        def advance(old: Carry, _: None) -> tuple[Carry, None]:
            busy = largest_in_batch(unfinished(lax.stop_gradient(old)).astype(int))
            return lax.cond(busy > 0, body, lambda same: same, old), None

        return lax.scan(advance, first, length=width)[0]

    for _ in range(depth):
        step = functools.partial(loop, step)
    return step(carry)
