"""NumPy's files, and Parquet through pyarrow. Of Parquet only the columns that are wanted are read in full."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from tokenize import TokenError
from typing import TYPE_CHECKING

import numpy as np
from numpy.lib import format as npy

from ..cells.shapes import LONGEST_CELL
from ..packets.options import Options
from ..packets.record import Growing
from ..source import Source
from .table import SAMPLE_ROWS, Batch, Column, Table, Wanted, sample_of

if TYPE_CHECKING:
    import pyarrow

_PARQUET = b"PAR1"
_MOST_COLUMNS = 100
_PIECE = 1 << 20  # rows or bytes
_ROWS_AT_A_TIME = 1 << 17


def is_binary_table(head: bytes) -> bool:
    return head.startswith((npy.MAGIC_PREFIX, _PARQUET))


def open_binary(source: Source, options: Options) -> Table:
    return (_open_parquet if source.head.startswith(_PARQUET) else _open_npy)(source, options)


def _open_npy(source: Source, options: Options) -> Table:
    array = _read_array(source, options)
    names = array.dtype.names
    columns = [array[name] for name in names] if names else list(array.reshape(len(array), -1).T)

    def batch(rows: range) -> Batch:
        return Batch(rows, lambda index, which: columns[index][rows.start : rows.stop][which])

    def batches(_: Wanted) -> Iterator[Batch]:
        return (batch(range(len(array))[start : start + _PIECE]) for start in range(0, len(array), _PIECE))

    return Table(list(names) if names else None, sample_of(columns), batches, place="row")


def _read_array(source: Source, options: Options) -> np.ndarray:
    """As `np.load`, which needs a file that can seek and trusts the size in the header."""
    try:
        read_header = npy.read_array_header_1_0 if npy.read_magic(source) == (1, 0) else npy.read_array_header_2_0
        shape, fortran_order, dtype = read_header(source)
    except (ValueError, TypeError, SyntaxError, TokenError):
        raise ValueError("the header of the array is damaged; save it again.") from None
    fields = [dtype[name] for name in dtype.names or []] or [dtype]
    if any(field.kind not in "iufmM" for field in fields) or len(shape) not in ((1,) if dtype.names else (1, 2)):
        raise ValueError(f"the array must be a vector or a table of real numbers, not {dtype} of shape {shape}.")
    if len(shape) == 2 and shape[0] == 1:
        shape = shape[1:]
    if math.prod(shape[1:]) > _MOST_COLUMNS or min(shape) < 1:
        raise ValueError(f"the array must have one row a packet, but has shape {shape}.")
    options.check_count(shape[0])
    size = math.prod(shape) * dtype.itemsize
    data = Growing(np.uint8)
    while len(data) < size and (block := source.read(min(size - len(data), _PIECE))):
        data.extend(np.frombuffer(block, np.uint8))
    if len(data) < size:
        raise ValueError("the array is cut off; copy the file again.")
    return data.done().view(dtype).reshape(shape, order="F" if fortran_order else "C")


def _open_parquet(source: Source, options: Options) -> Table:
    try:
        import pyarrow.parquet
    except ImportError:
        raise ValueError("reading a Parquet file needs pyarrow: pip install pyarrow") from None
    with _damage_reported():
        file = pyarrow.parquet.ParquetFile(source.seekable())
        options.check_count(file.metadata.num_rows)
        names = [field.name for field in file.schema_arrow if not pyarrow.types.is_nested(field.type)]
        if not (names and file.metadata.num_rows):
            raise ValueError("the table has no rows, or no columns of plain values.")
        head = next(file.iter_batches(SAMPLE_ROWS, columns=names))
        sample = sample_of([_as_column(head[name]) for name in names])

    def batch(first: int, rows: "pyarrow.RecordBatch") -> Batch:
        return Batch(range(first, first + len(rows)), lambda index, which: _as_column(rows[names[index]])[which])

    def batches(wanted: Wanted) -> Iterator[Batch]:
        first = 0
        with _damage_reported():
            chosen = sorted({names[index] for index in wanted.needed + wanted.optional})
            for rows in file.iter_batches(_ROWS_AT_A_TIME, columns=chosen):
                yield batch(first, rows)
                first += len(rows)

    return Table(names, sample, batches, place="row")


@contextmanager
def _damage_reported() -> Iterator[None]:
    import pyarrow

    try:
        yield
    except (pyarrow.ArrowException, OSError, KeyError) as error:
        raise ValueError(f"the Parquet file is damaged or cut off ({str(error)!r}); copy or write it again.") from None


def _as_column(array: "pyarrow.Array") -> Column:
    """Numbers and times as they are, and all else as text, which keeps a decimal's digits."""
    import pyarrow
    from pyarrow import compute, types

    if types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if any(test(array.type) for test in (types.is_integer, types.is_floating, types.is_timestamp, types.is_duration)):
        return array.to_numpy(zero_copy_only=False)
    try:
        text = array.cast(pyarrow.large_string()).fill_null("")
    except pyarrow.ArrowException:  # binary data
        return np.zeros(len(array), "S1")
    width = min(compute.max(compute.binary_length(text)).as_py() or 1, LONGEST_CELL)
    cut = compute.binary_slice(text.view(pyarrow.large_binary()), 0, width).view(text.type)
    return np.frombuffer(compute.ascii_rpad(cut, width, "\0").buffers()[2], f"S{width}", len(text))
