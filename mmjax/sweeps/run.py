"""`sweep`: plan the work, do it in waves that are shared among hosts and saved, and report the bad points."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..numerics.checks import whole_number
from ..progress import ProgressBar
from . import hosts
from .evaluation import Chunked, OneByOne, by_hand, first_difference, first_result
from .fingerprint import fingerprint_of
from .grid import Grid, read_grid
from .hosts import Machine, machine_of, power_below
from .layout import UNNAMED, ResultLayout, common_form
from .plan import FAILED_TRACE, FIRST_BAND, make_plan
from .slabs import BadPoints, InMemory, Slabs, require_room, slabs_of_rows

if TYPE_CHECKING:
    import xarray
    from zarr.abc.store import Store
    from zarr.storage import StorePath

_MANY_PROGRAMS = 24
# A slab's size bounds the memory that a sweep needs beyond its result.
_SLAB_ROWS = 2**18
_SLAB_BYTES = 2**26


def sweep(
    fn: Callable[..., Any],
    axes: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    *,
    result_axes: Mapping[str, Any] | None = None,
    store: "str | os.PathLike[str] | Store | StorePath | None" = None,
    progress: bool | None = None,
    band: int = FIRST_BAND,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
) -> "xarray.DataArray | xarray.Dataset":
    """Evaluate `fn(**point)` at every point of a grid, in compiled chunks on every core, device and host.

    A point that is bad input is NaN and spoils no other; one warning counts such points and says what is wrong with
    the first. A second sweep with new numbers does not compile again, even if `fn` is a new closure.

    Args:
        fn: A JAX function of keyword arguments. It returns an array, or a dict or other pytree of arrays.
        axes: A dict of name to values, whose product is the grid; or a list of points, each a dict; or a pandas
            table of points. Values are numbers, vectors, text or whole models, and a dict of label to value labels
            them. Integers are traced, unless `fn` needs them as Python values.
        result_axes: Names and labels for the axes of `fn`'s own result, in order: `{"t": times}`.
        store: A Zarr store, or its path, that takes the results as they come. The same call resumes from it. The
            result is then read from the store on demand, so it may be larger than the memory.
        progress: Whether to show a progress bar on stderr. By default it appears after two seconds.
        band: The band that is tried first. The points that need a wider one get it.
        chunk_size: The points that one core or device takes at a time. By default it suits the machine.
        devices: The devices of this process to use; by default all.

    Returns:
        An `xarray.DataArray`, or a `Dataset` if `fn` returns several arrays. Its dimensions are the axes (or `point`
        for a list of points), and then those of `fn`'s result.

    Example:
        >>> def loss(load, buffer):
        ...     return mj.loss_ratio(mj.Queue(mj.Poisson(load), mj.Exponential(1.0), buffer))
        >>> losses = mj.sweep(loss, {"load": [0.5, 1.0], "buffer": [4, 9, 19]})
        >>> losses.dims
        ('load', 'buffer')
        >>> losses.sel(load=1.0).values.round(6)
        array([0.2 , 0.1 , 0.05])
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of the axes' names; got {type(fn).__name__}.")
    if isinstance(fn, jax.stages.Wrapped):  # an outer jit would only hide the function's numbers and static values
        fn = getattr(fn, "__wrapped__", fn)
    if store is not None:  # Zarr is optional
        from .saving import Saved
        from .store import place_of

        place = place_of(store)
    band = whole_number("band", band, 2)
    chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1, 2**24)
    machine = machine_of(devices)
    grid = read_grid(axes)

    pool = ThreadPoolExecutor(machine.threads, "mmjax-sweep")
    try:
        work = _prepare(fn, grid, result_axes, machine, pool, band, chunk_size, must_trace=store is not None)
        layout = work.layout
        if store is not None or jax.process_count() > 1:
            fingerprint = fingerprint_of(work)
            hosts.check_same(fingerprint.digits.encode())
        bad = BadPoints(layout)
        kept: Saved | InMemory
        if store is None:
            require_room(layout, "give store=, which holds the result on disk")
            kept = InMemory(layout, slabs_of_rows(layout, _most_rows(layout)))
        else:
            assert isinstance(work, Chunked)
            kept = Saved(place, work, fingerprint, _rows_between_saves(layout, chunk_size))
        done = 0
        for slab, parts in kept.read():
            done += bad.add(kept.slabs.box(slab), parts)

        shown = progress is not False and hosts.is_leader()
        delay = 0 if progress else 2
        with ProgressBar("sweep", "points", shown=shown, delay=delay, total=grid.count, done=done) as bar:
            for slab, parts in _computed(work, kept.slabs, np.flatnonzero(~kept.finished).tolist(), bar):
                kept.write(slab, parts)
                bad.add(kept.slabs.box(slab), parts)
    finally:
        pool.shutdown(cancel_futures=True)

    _warn_of_bad_points(fn, grid, bad)
    dataset = kept.dataset(bad.in_variable)
    return dataset[UNNAMED] if layout.is_array else dataset


def _prepare(
    fn: Callable[..., Any],
    grid: Grid,
    result_axes: Mapping[str, Any] | None,
    machine: Machine,
    pool: Executor,
    band: int,
    chunk_size: int | None,
    must_trace: bool,
) -> Chunked | OneByOne:
    try:
        plan = make_plan(fn, grid, band)
    except FAILED_TRACE as error:
        reason = str(error).partition("\n")[0].rstrip(".")
        cause = f"fn needs concrete values ({reason})"
    else:
        if len(plan.blocks) > _MANY_PROGRAMS:
            warnings.warn(
                f"This sweep traces {len(plan.blocks)} programs, one for each combination of static values and shapes. "
                "An integer is static if fn needs it as a Python value, for a shape, a branch or an exponent, "
                "or if it may overflow or divide by zero.",
                stacklevel=3,
            )
        example = common_form([program.result for program in plan.programs()])
        work = Chunked(plan, ResultLayout(grid, plan.shared, example, result_axes), machine, pool, chunk_size)
        if (point := first_difference(fn, grid, work)) is None:
            return work
        cause = f"fn gives another result under a trace than by hand (at {grid.describe(point)})"
    example = first_result(fn, grid)  # if the trace was not at fault, this raises the clearer error
    if must_trace:
        raise TypeError(f"store= needs a function that JAX can trace, to tell it from others, but {cause}.")
    layout = ResultLayout(grid, None, example, result_axes)
    warnings.warn(f"{cause}, so it is called for one point at a time, which is far slower.", stacklevel=3)
    return OneByOne(fn, layout, example)


def _most_rows(layout: ResultLayout) -> int:
    return max(min(_SLAB_ROWS, _SLAB_BYTES // max(layout.row_bytes, 1)), 1)


def _rows_between_saves(layout: ResultLayout, chunk_size: int | None) -> int:
    """About a 64th of the sweep. A long one is saved more often, but not into more than thousands of files."""
    wanted = min(max(layout.row_count // 64, chunk_size or 256), max(2**14, layout.row_count // 4096))
    return min(power_below(wanted), _most_rows(layout))


def _computed(
    work: Chunked | OneByOne, slabs: Slabs, left: list[int], bar: ProgressBar
) -> Iterator[tuple[int, list[np.ndarray]]]:
    """The slabs that are `left`, with each variable's part. A wave of them keeps all hosts busy twice."""
    layout = work.layout
    points_per_row = jax.process_count() * (1 if slabs.shared is None else slabs.shape[slabs.shared])
    in_flight = hosts.from_leader(lambda: [np.array(work.rows_in_flight)])[0].item()
    wave_rows = min(2 * in_flight, 2 * _most_rows(layout)) * jax.process_count()
    step = -(-wave_rows // len(slabs.rows(0)))
    for start in range(0, len(left), step):
        rows = {slab: slabs.rows(slab) for slab in left[start : start + step]}
        wave = np.concatenate(list(rows.values()))
        mine = work.evaluate(hosts.share(wave), lambda count: bar.advance(count * points_per_row))
        arrays = hosts.exchange(mine, len(wave))
        first = 0
        for slab, members in rows.items():
            yield slab, [slabs.on_grid(slab, array[first : first + len(members)]) for array in arrays]
            first += len(members)


def _warn_of_bad_points(fn: Callable[..., Any], grid: Grid, bad: BadPoints) -> None:
    if not bad.count:
        return
    found = by_hand(fn, grid, bad.first)
    if isinstance(found, Exception):
        cause = f"raises {type(found).__name__}: {found}"
    elif any(np.isnan(leaf).any() for leaf in jax.tree.leaves(found) if np.asarray(leaf).dtype.kind in "fc"):
        cause = "returns NaN too."
    else:
        cause = (
            "returns numbers. If fn sets a band or a max_buffer, it falls short there under a trace: raise it. "
            "If fn catches an error, note that a trace gives NaN in its place: use jnp.where."
        )
    warnings.warn(
        f"{bad.count:,} of {grid.count:,} points gave NaN. The first is {grid.describe(bad.first)}; "
        f"called by hand there, fn {cause}",
        RuntimeWarning,
        stacklevel=3,
    )
