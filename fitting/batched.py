"""Values and Jacobians of a function at many points, from one compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

_LANES = 32


class Batched:
    """`function(point, *rows)` for any number of points, each with its own row of the other arguments.

    Compiling a measure takes far longer than running it. So there is one program, of a fixed width, which gives a
    value and one directional derivative in each lane. Differentiating the batch, and not each element, keeps the
    level scan's fast layout.
    """

    def __init__(self, function: Callable[..., Float[Array, " outputs"]]) -> None:
        def lanes(points: Array, directions: Array, *rows: Array) -> Any:
            return jax.jvp(lambda points: jax.vmap(function)(points, *rows), (points,), (directions,))

        self._program = jax.jit(lanes)

    def values(self, points: Float[np.ndarray, "n parameters"], *rows: np.ndarray) -> Float[np.ndarray, "n outputs"]:
        return self._run(0, points, np.zeros_like(points), *rows)

    def jacobians(
        self, points: Float[np.ndarray, "n parameters"], *rows: np.ndarray
    ) -> Float[np.ndarray, "n outputs parameters"]:
        count, size = points.shape
        points, *rest = (np.repeat(argument, size, axis=0) for argument in (points, *rows))
        return self._run(1, points, np.tile(np.eye(size), (count, 1)), *rest).reshape(count, size, -1).swapaxes(1, 2)

    def _run(self, part: int, *arguments: np.ndarray) -> np.ndarray:
        count = len(arguments[0])
        chunks = np.minimum(np.arange(-(-count // _LANES) * _LANES), count - 1).reshape(-1, _LANES)
        pending = [self._program(*(argument[chunk] for argument in arguments))[part] for chunk in chunks]
        return np.concatenate(pending)[:count]
