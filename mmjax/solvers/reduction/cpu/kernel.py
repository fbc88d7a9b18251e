"""Loading the kernel, telling which chains it takes, and handing them over.

It gives values and reverse mode on a CPU, and the scan gives the rest.
"""

from __future__ import annotations

import ctypes
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, Inexact

from ....models.service import laws
from ....numerics.checks import poison
from ....numerics.routines import Routine
from ....numerics.scaled import Scaled
from ..chain import AREA, MAX_BAND, TOLERANCE, Buffers, Chain
from ..levels import steepest
from ..steps import Services
from . import build

# Past these sizes the scan's products reach BLAS and are as quick, since one model alone fills only one lane here.
_MAX_STATES = 32
_MAX_STATES_IN_A_WIDE_BAND = 16
_NARROW = 4
# Past these, the counts come from JAX. The last is the multiplications in one product with D.
_MAX_TIMES = 4096
_MAX_BATCH = 32
_MAX_WORK = 2**14
# The entries that a block of models may keep. With its lanes and its adjoint, each takes up to 256 bytes.
_MAX_ENTRIES = 2**23
# An inversion magnifies whatever differs between the bands of its points.
_TOLERANCE_OF_TRANSFORMS = 1e-14
_TARGET = "mmjax_reduce"

Totals = tuple[Scaled, Array, Array]  # the rewards, whether they converge, and the band's error
Problem = tuple[Chain | Services, Buffers, Array]  # with the states at time 0

# The most models in a vector, for tests of the narrower code. With 0 the scan runs.
most_lanes = jax.make_user_context(8)


@functools.cache
def _library() -> ctypes.CDLL | str:
    """The registered kernel, or why there is none."""
    path = build.library()
    if not path.exists():
        return "the kernel was not built; install mmjax again where a C++17 compiler is at hand"
    try:
        library = ctypes.CDLL(str(path))
        jax.devices("cpu")  # or a refusal would come only when that back end starts
        jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(library.mmjax_reduce), platform="cpu")
    except (OSError, RuntimeError) as error:
        return f"the kernel does not load ({error})"
    library.mmjax_vectors.restype = ctypes.c_char_p
    return library


def why_not() -> str | None:
    """Why the scan runs on a CPU too, or None if the kernel does."""
    choice = os.environ.get("MMJAX_KERNEL", "")
    if choice not in ("", "jax"):
        raise ValueError(f"MMJAX_KERNEL must be jax, for the scan, or be unset, for the kernel; it is {choice!r}.")
    if choice or not most_lanes.value:
        return "MMJAX_KERNEL=jax asks for it"
    return found if isinstance(found := _library(), str) else None


def vectors() -> str:
    """The name of the instructions that the kernel uses here."""
    library = _library()
    assert not isinstance(library, str)
    return library.mmjax_vectors(most_lanes.value).decode()


def as_taken(chain: Chain | Services, buffers: Buffers) -> Chain | Services | None:
    """The chain in a form that the kernel takes, or None."""
    if why_not() or chain.states > (_MAX_STATES if chain.band <= _NARROW else _MAX_STATES_IN_A_WIDE_BAND):
        return None
    if isinstance(chain, Services) and not _is_counted(chain):
        chain = chain.laid_out()
    entries = sum(np.size(x) for x in jax.tree.leaves(chain))
    entries += (buffers.top + 8 * buffers.highest_start) * chain.states * (chain.states + len(chain.names))
    return chain if entries <= _MAX_ENTRIES else None


def _is_counted(chain: Services) -> bool:
    _, blocks, phases, _ = chain.D.shape
    is_small = blocks - 1 <= _MAX_BATCH and blocks * phases**3 <= _MAX_WORK and _widest(chain) >= chain.band
    return is_small and laws.is_atomic(chain.service) and np.size(jax.tree.leaves(chain.service)[0]) <= _MAX_TIMES


def _widest(chain: Services) -> int:
    """The widest band whose counts fit the memory."""
    levels = 1 if len(chain.D) == 1 else min(len(chain.D) + chain.band, chain.top + 1)
    return min(MAX_BAND, _MAX_ENTRIES // (4 * levels * chain.D.shape[-1] ** 2))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def totals(by_scan: Callable[..., Totals], lanes: int, cycle: bool, problem: Problem) -> Totals:
    """`by_scan(*problem)`."""
    tree: Any
    leaves, tree = jax.tree.flatten(problem)
    chain, buffers, initial = problem
    dtype = jnp.result_type(*jax.tree.leaves(chain), float)
    rewards = (len(buffers), len(initial), len(chain.names))
    shapes = [(rewards, dtype), ((len(buffers), 1, len(chain.names)), float), (rewards[:1], bool), (rewards[:1], float)]

    def on_leaves(solve: Callable[..., Totals]) -> Callable[..., list[Array]]:
        return lambda *leaves: jax.tree.leaves(solve(*tree.unflatten(leaves)))

    shaped = [jax.ShapeDtypeStruct(shape, jnp.result_type(kind)) for shape, kind in shapes]
    routine = Routine(shaped, on_leaves(by_scan), on_leaves(functools.partial(_totals, lanes, cycle)))
    mantissa, exponent, converges, error = routine(*leaves)
    return Scaled(mantissa, exponent), converges, error


@functools.partial(totals.defjvp, symbolic_zeros=True)
def _derivative(by_scan: Callable[..., Totals], lanes: int, cycle: bool, primals: Any, tangents: Any) -> Any:
    (mantissa, exponent), converges, error = found = totals(by_scan, lanes, cycle, *primals)
    tree: Any
    leaves, tree = jax.tree.flatten(*primals)
    count = len(leaves)
    dots = tree.flatten_up_to(*tangents)
    varied = [i for i, dot in enumerate(dots) if not isinstance(dot, SymbolicZero) and dot.dtype != jax.dtypes.float0]

    def of_varied(exponent: Array, leaves: Sequence[Array], *values: Array) -> list[Array]:
        """The scan's mantissas in the units that the value has, which may have come from the kernel."""
        changed = dict(zip(varied, values, strict=True))
        chain, buffers, initial = tree.unflatten([changed.get(i, leaf) for i, leaf in enumerate(leaves)])
        rewards, _, error = by_scan(chain, buffers, initial)
        # The kernel may have taken a wider band than the scan has, and then nothing else tells of a short one.
        tolerance = 1e-8 if jnp.iscomplexobj(rewards.mantissa) else TOLERANCE[error.dtype.name]
        is_short = (error > tolerance) & (isinstance(chain, Services) and chain.may_widen)
        return [poison(rewards.in_units_of(exponent), ~is_short[:, None, None])]

    def forward(exponent: Array, *arrays: Array) -> list[Array]:
        fixed, dots = arrays[:count], arrays[count:]
        return jax.jvp(functools.partial(of_varied, exponent, fixed), tuple(fixed[i] for i in varied), dots)[1]

    def backward(exponent: Array, *arrays: Array) -> Sequence[Array]:
        *fixed, weights = arrays
        return jax.vjp(functools.partial(of_varied, exponent, fixed), *(fixed[i] for i in varied))[1]([weights])

    def backward_on_cpu(exponent: Array, *arrays: Array) -> Sequence[Array]:
        *fixed, weights = arrays
        chain, buffers, initial = tree.unflatten(fixed)
        in_chain, in_initial = _slopes(lanes, cycle, chain, buffers, initial, Scaled(weights, exponent))
        slopes = jax.tree.leaves((in_chain, buffers, in_initial))
        return [slopes[i] for i in varied]

    def shapes(arrays: Sequence[Array]) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays]

    transpose = Routine(shapes([leaves[i] for i in varied]), backward, backward_on_cpu)
    (slope,) = Routine(shapes([mantissa]), forward, None, transpose)(exponent, *leaves, *(dots[i] for i in varied))
    no_slope = np.zeros(converges.shape, jax.dtypes.float0)
    return found, (Scaled(slope, jnp.zeros_like(exponent)), no_slope, jnp.zeros_like(error))


def _totals(
    lanes: int, cycle: bool, chain: Chain | Services, buffers: Buffers, initial: Float[Array, "rows m"]
) -> Totals:
    arrays = _arrays(chain, initial)
    shapes = [(len(buffers), 1, rows, len(chain.names)) for rows in (len(initial), 1)] + [(len(buffers), 1, 1, 1)] * 2
    mantissa, exponent, converges, error = _call(lanes, cycle, chain, buffers, arrays, (), shapes)
    return Scaled(mantissa[:, 0], exponent[:, 0].real), converges.real.ravel() > 0, error.real.ravel()


def _slopes(
    lanes: int, cycle: bool, chain: Chain | Services, buffers: Buffers, initial: Array, weights: Scaled
) -> tuple[Chain | Services, Array]:
    """The slopes in the chain and in `initial` of the rewards in units of 2^exponent, weighted by the mantissa."""
    arrays, pull_back = jax.vjp(_arrays, chain, initial)
    seeds = (weights.exponent[:, None], weights.mantissa[:, None])
    return pull_back(list(_call(lanes, cycle, chain, buffers, arrays, seeds, [x.shape for x in arrays])))


def _arrays(chain: Chain | Services, initial: Array) -> list[Inexact[Array, "levels blocks rows columns"]]:
    """The arguments that `call.h` lists, up to the buffers."""
    if isinstance(chain, Chain):
        rewards = chain.rewards
        steps = chain.down[:, None], chain.up, chain.landing, chain.full
    else:
        rewards = chain.rates()
        times, terms = laws.edges(chain.service)
        steps = chain.D, times[:, None], terms[:, :1], jnp.zeros(()) if chain.s is None else chain.s
    arrays = chain.idle, chain.idle_rewards[:, None], rewards[:, None], chain.exit[:, None], initial, *steps
    dtype = jnp.result_type(*arrays)
    return [jnp.array(x, dtype, ndmin=4) for x in arrays]


def _call(
    lanes: int, cycle: bool, chain: Chain | Services, buffers: Buffers, arrays: list[Array], seeds: tuple, shapes: list
) -> Any:
    dtype = arrays[0].dtype
    is_counted = isinstance(chain, Services)
    widest = jnp.where(chain.may_widen, _widest(chain), chain.band) if isinstance(chain, Services) else 0
    lengths = (jnp.reshape(x, (-1, 1, 1, 1)) for x in (buffers.sizes, buffers.starts, widest))
    kernel = jax.ffi.ffi_call(_TARGET, [jax.ShapeDtypeStruct(x, dtype) for x in shapes], vmap_method="expand_dims")
    return kernel(
        *arrays,
        *(x.astype(dtype) for x in (*lengths, *seeds)),
        is_adjoint=bool(seeds),
        area=np.int32(chain.names.index(AREA) if AREA in chain.names else -1),
        cycle=cycle,
        refuses_whole=chain.refuses_whole,
        lumps=chain.lumps if isinstance(chain, Chain) else True,
        is_counted=is_counted,
        stops=isinstance(chain, Services) and chain.stops,
        steepest=np.float64(steepest()),
        tolerance=np.float64(_TOLERANCE_OF_TRANSFORMS if dtype.kind == "c" else TOLERANCE[dtype.name]),
        most_lanes=np.int32(lanes),
    )
