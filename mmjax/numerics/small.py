"""Matrix products and solves on arrays whose last axis holds independent lanes.

Tiny matrices get fused elementwise code that vectorizes across the lanes; larger ones get BLAS.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Inexact

from .linalg import solve_transient

TINY = 8


def product(
    left: Inexact[Array, "*batch rows inner lanes"], right: Inexact[Array, "*batch inner columns lanes"]
) -> Inexact[Array, "*batch rows columns lanes"]:
    """The matrix product in each lane."""
    inner = left.shape[-2]
    if inner > TINY:
        return jnp.moveaxis(jnp.moveaxis(left, -1, -3) @ jnp.moveaxis(right, -1, -3), -3, -1)
    terms = [left[..., :, i : i + 1, :] * right[..., i : i + 1, :, :] for i in range(inner)]
    return sum(terms[1:], terms[0])


def row_sums(matrix: Inexact[Array, "*batch rows columns lanes"]) -> Inexact[Array, "*batch rows 1 lanes"]:
    """Row sums, as additions that fuse with their neighbours where a reduction would not."""
    columns = matrix.shape[-2]
    if columns > TINY + 1:
        return matrix.sum(-2, keepdims=True)
    return sum((matrix[..., i : i + 1, :] for i in range(1, columns)), matrix[..., :1, :])


def solve(
    rates: Inexact[Array, "*batch m m lanes"],
    exit: Inexact[Array, "*batch m 1 lanes"],
    rhs: Inexact[Array, "*batch m columns lanes"],
) -> Inexact[Array, "*batch m columns lanes"]:
    """`linalg.solve_transient` in each lane."""
    size = rates.shape[-2]
    if size > TINY:
        each = jax.vmap(lambda a, e, b: solve_transient(a, e[:, 0], b), in_axes=-1, out_axes=-1)
        for _ in rates.shape[:-3]:
            each = jax.vmap(each)
        return each(rates, exit, rhs)
    table = jnp.concatenate([rates, exit, rhs], axis=-2)
    for index in range(size):
        # Without the barriers XLA fuses the pivots into one expression that recomputes each of them many times.
        table = lax.optimization_barrier(table)
        row = table[..., index : index + 1, 1:, :]
        inverse = lax.optimization_barrier(1 / row_sums(row[..., : size - index, :]))
        is_pivot = (np.arange(size) == index)[:, None, None]
        scaled = row * inverse
        table = jnp.where(is_pivot, scaled, table[..., 1:, :] + table[..., :1, :] * scaled)
    return lax.optimization_barrier(table[..., 1:, :])


def long_product(
    left: Inexact[Array, "*batch rows inner lanes"], right: Inexact[Array, "inner columns lanes"]
) -> Inexact[Array, "*batch rows columns lanes"]:
    """The matrix product in each lane, over a long inner axis."""
    if right.shape[-1] == 1 or right.shape[-2] > TINY:
        return jnp.einsum("...il,icl->...cl", left, right)
    return (left[..., None, :] * right).sum(-3)
