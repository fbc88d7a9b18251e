"""A band of matrix blocks as one tall matrix, laid out for the product that the level scan repeats."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Inexact

from .small import TINY, product


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stack:
    """Blocks of `height` rows, one below the other.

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

    def rest(self, count: int) -> Stack:
        """The `count` blocks after the first."""
        return replace(self, table=lax.slice_in_dim(self.table, self.height, self.height * (count + 1), axis=self.axis))

    def then(self, last: Inexact[Array, "height columns lanes"] | None = None) -> Stack:
        """With one more block at the end, by default of zeros."""
        if last is None:
            return replace(self, table=jnp.pad(self.table, [(0, self.height * (i == self.axis)) for i in range(3)]))
        return replace(self, table=jnp.concatenate([self.table, last.swapaxes(0, self.axis)], self.axis))

    def written_over(self, other: Stack) -> Stack:
        """In place of the leading blocks of `other`, and in its memory."""
        return replace(self, table=lax.dynamic_update_slice(other.table, self.table, (0, 0, 0)))

    def plus(self, other: Stack) -> Stack:
        return replace(self, table=self.table + other.table)

    def scaled(self, factors: Inexact[Array, "1 columns lanes"]) -> Stack:
        return replace(self, table=self.table * factors.swapaxes(0, self.axis))

    def times(self, matrix: Inexact[Array, "inner columns lanes"], split: int) -> tuple[Stack, Stack]:
        """Each block times the first `split` columns of `matrix`, and times the others."""
        if self.axis:
            left, right = jnp.split(_lone_product(matrix.swapaxes(0, 1), self.table), [split])
        else:
            left, right = (product(self.table, part) for part in jnp.split(matrix, [split], axis=1))
        return replace(self, table=left), replace(self, table=right)


@jax.custom_jvp
def _lone_product(left: Inexact[Array, "rows inner 1"], right: Inexact[Array, "inner columns 1"]) -> Array:
    """`product` in a single lane, with derivatives whose transposes are one kernel each."""
    return product(left, right)


_lone_product.defjvps(
    lambda dot, _, left, right: (dot[..., 0] @ right[..., 0])[..., None],
    lambda dot, _, left, right: (left[..., 0] @ dot[..., 0])[..., None],
)
