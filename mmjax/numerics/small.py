"""Matrix products and solves on arrays whose last axis holds independent lanes.

Tiny matrices get fused elementwise code that vectorizes across the lanes; larger ones get BLAS.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stack:
    """Blocks of `height` rows, one below the other as a tall matrix.

    A single lane of tiny blocks is kept transposed, so that the long axis is the one that vectorizes.
    """

    table: Inexact[Array, "_ _ lanes"]
    height: int = field(metadata={"static": True})
    axis: int = field(metadata={"static": True})  # the long one

    @staticmethod
    def of(blocks: Inexact[Array, "count height columns lanes"]) -> Stack:
        count, height, columns, lanes = blocks.shape
        axis = int(lanes == 1 and height <= TINY)
        return Stack(blocks.reshape(count * height, columns, lanes).swapaxes(0, axis), height, axis)

    def blocks(self) -> Inexact[Array, "count height columns lanes"]:
        tall = self.table.swapaxes(0, self.axis)
        return tall.reshape(-1, self.height, *tall.shape[1:])

    def first(self) -> Inexact[Array, "height columns lanes"]:
        return lax.slice_in_dim(self.table, 0, self.height, axis=self.axis).swapaxes(0, self.axis)

    def _rest(self) -> Array:
        return lax.slice_in_dim(self.table, self.height, None, axis=self.axis)

    def shifted(self, last: Inexact[Array, "height columns lanes"]) -> Stack:
        """Without the first block, and with `last` at the end."""
        return replace(self, table=jnp.concatenate([self._rest(), last.swapaxes(0, self.axis)], self.axis))

    def plus_shifted(self, other: Stack, matrix: Inexact[Array, "inner columns lanes"]) -> Stack:
        """Block k plus `other`'s block k + 1 times `matrix`."""
        # Either way the padding stays out of the innermost loop.
        if self.axis:
            added = product(matrix.swapaxes(0, 1), other.shifted(jnp.zeros_like(other.first())).table)
        else:
            added = jnp.pad(product(other._rest(), matrix), ((0, self.height), (0, 0), (0, 0)))
        return replace(self, table=self.table + added)

    def scaled(self, factors: Inexact[Array, "1 columns lanes"]) -> Stack:
        return replace(self, table=self.table * factors.swapaxes(0, self.axis))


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
    if size == 1:
        return rhs * (1 / exit)

    def pad(x: Array, rows: int, columns: int, fill: float = 0) -> Array:
        return jnp.pad(x, [(0, 0)] * (x.ndim - 3) + [(0, rows), (0, columns), (0, 0)], constant_values=fill)

    # Each step moves the rows up and the columns left by one, so the pivot is always in the corner. As a loop it
    # compiles once, and XLA cannot fuse the pivots into their consumers, which would recompute them many times.
    def pivot(table: Array, index: Array) -> tuple[Array, None]:
        head = table[..., :1, 1:, :]
        total = row_sums(jnp.where((np.arange(size) < size - index)[:, None], head[..., :size, :], 0))
        factors = pad(table[..., 1:, :1, :], 1, 0, fill=1)
        return pad(table[..., 1:, 1:, :], 1, 1) + factors * (pad(head, 0, 1) * (1 / total)), None

    return lax.scan(pivot, jnp.concatenate([rates, exit, rhs], axis=-2), jnp.arange(size))[0][..., 1:-size, :]


def long_product(
    left: Inexact[Array, "*batch rows inner lanes"], right: Inexact[Array, "inner columns lanes"]
) -> Inexact[Array, "*batch rows columns lanes"]:
    """The matrix product in each lane, over a long inner axis."""
    if right.shape[-1] == 1 or right.shape[-2] > TINY:
        return jnp.einsum("...il,icl->...cl", left, right)
    return (left[..., None, :] * right).sum(-3)
