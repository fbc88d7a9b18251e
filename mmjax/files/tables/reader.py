"""From a table of any kind to its packets."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..cells.shapes import BadCell
from ..packets.options import Options
from ..packets.record import FilePackets, Growing, Labeller
from ..source import Source, quoted
from .binary import is_binary_table, open_binary
from .columns import Columns, choose_columns
from .names import RESPONSE_SIZES, is_one_of
from .table import ALL, MEND, Batch, Column, Sample, Table, as_texts, examples
from .text import open_text
from .times import Times
from .values import Durations, OtherTimes, as_sizes, labels_of, matches

_OF_FRAMES = ("frame len(gth)?", "(ws col )?protocol")  # names that Wireshark's exports have


def open_table(source: Source, options: Options, notes: list[str]) -> Table:
    return open_binary(source, options) if is_binary_table(source.head) else open_text(source, options, notes)


def read_table(source: Source, options: Options) -> FilePackets:
    notes: list[str] = []
    table = open_table(source, options, notes)
    gathering = _Gathering(table, choose_columns(table, options, notes), options, notes)
    for batch in table.batches(gathering.columns.wanted(gathering.numbers)):
        gathering.extend(batch)
    if source.cut_off:
        notes.append("the compressed file is cut off; its whole lines were read.")
    return gathering.done()


class _Gathering:
    def __init__(self, table: Table, columns: Columns, options: Options, notes: list[str]) -> None:
        self.columns = columns
        self._table = table
        self._options = options
        self._notes = notes
        self._times = Times(columns.time, columns.decimal, options, notes)
        self._sizes = Growing(np.uint32)
        self._labeller = Labeller(options.labels_all)
        self._count = 0
        self.numbers: set[int] = set()
        # The gaps of the rows that are not chosen still pass, so all gaps are read, and added up at the end.
        self._chosen = Growing(np.uint8) if columns.where and self._times.kind == "gaps" else None
        self._durations: dict[Sample, Durations | OtherTimes] = {}
        with self._durations_may_fail():
            if columns.duration:
                self._durations[columns.duration] = Durations(columns.duration, columns.time, options, notes)
            for column in columns.interval or ():
                if column is not columns.time:
                    self._durations[column] = OtherTimes(column, self._times, columns.decimal, options)

    def extend(self, whole: Batch) -> None:
        columns = self.columns
        batch = whole
        if columns.where:
            chosen = np.logical_and.reduce([matches(whole.column(c.index, ALL), cells) for c, cells in columns.where])
            batch = whole.part(np.flatnonzero(chosen))
            if self._chosen is not None:
                self._chosen.extend(chosen)
        self._count += len(batch.places)
        self._options.check_count(self._count)
        timed = batch if self._chosen is None else whole
        if len(timed.places):
            with self._cells(timed, columns.time, columns.date) as cells:
                self._times.extend(cells)
        if columns.decimal == ".":  # from the next batch on, the tokenizer reads all but timestamps itself
            gaps = columns.time if self._times.kind == "gaps" else None
            plain = [one for one in (gaps, columns.size, columns.duration) if one and one.kind == "number"]
            self.numbers.update(one.index for one in plain if "," not in "".join(one.cells))
        if not len(batch.places):
            return
        if size := columns.size:
            with self._cells(batch, size) as cells:
                self._sizes.extend(as_sizes(cells, size.unit, columns.decimal))
        with self._durations_may_fail():
            for column, reader in self._durations.items():
                with self._cells(batch, column) as cells:
                    reader.extend(cells)
        if columns.labels and len(rows := self._labeller.rows_to_label(len(batch.places))):
            self._labeller.extend(labels_of(batch, rows, columns.labels))

    @contextmanager
    def _cells(self, batch: Batch, sample: Sample, date: Sample | None = None) -> Iterator[Column]:
        """A column, after its dates if those stand apart. A cell that is refused is reported with its line."""
        column = batch.column(sample.index, ALL)
        if date:
            column = np.strings.strip(batch.column(date.index, ALL).astype("S")) + b" " + np.strings.strip(column)
        try:
            yield column
        except BadCell as bad:
            (cell,) = as_texts(column[bad.index : bad.index + 1])
            remedy = "" if ";" in bad.problem else f"; {MEND}"
            place = f"{self._table.place} {batch.places[bad.index]}"
            is_text = column.dtype.kind == "S" or self._table.place == "line"
            shown = f"{place}: {quoted(cell)}" if is_text else f"the entry in {place}"
            raise ValueError(f"{shown} {bad.problem}{remedy}.") from None

    @contextmanager
    def _durations_may_fail(self) -> Iterator[None]:
        """Durations that nobody asked for must not keep a trace from being read."""
        try:
            yield
        except ValueError as error:
            if self._options.needs_durations:
                raise
            self._durations = {}
            self._notes.append(f"no durations were read: {error}")

    def _add_durations(self, packets: FilePackets) -> None:
        readers = list(self._durations.values())
        if isinstance(readers[0], Durations):
            durations = readers[0].done()
            packets.guessed_seconds = readers[0].guessed_seconds
        else:
            after = {one: it.since(packets) for one, it in self._durations.items() if isinstance(it, OtherTimes)}
            assert self.columns.interval
            start, end = self.columns.interval
            if self._options.stamps == "end" and start is self.columns.time:
                raise ValueError(f"column {start} has the starts of the requests; leave out stamps=.")
            durations = np.subtract(after.get(end, 0.0), after.get(start, 0.0))
            durations[durations < 0] = np.nan
        if np.isnan(durations).all():
            raise ValueError("every duration is blank or negative; set duration_column= to another column or 'none'.")
        packets.durations = durations

    def done(self) -> FilePackets:
        columns = self.columns
        if columns.where and self._count < 2:
            found = "only one row matches" if self._count else "no row matches"
            held = [f" Column {one} begins with {examples(one.all_cells)}." for one, _ in columns.where]
            raise ValueError(f"{found} {self._options.rows}.{''.join(held)}")
        packets = self._times.done()
        if self._chosen is not None:
            packets = packets.chosen(np.flatnonzero(self._chosen.done()))
        elif columns.where and packets.kind == "gaps":
            raise ValueError("the times look like gaps, and where= then needs those of every row; set kind='gaps'.")
        packets.sizes = self._sizes.done() if columns.size else None
        if self._durations:
            with self._durations_may_fail():
                self._add_durations(packets)
        of_responses = columns.size and is_one_of(columns.size.name, RESPONSE_SIZES)
        packets.requests = bool(self._table.by_a_server or of_responses or columns.duration or columns.interval)
        packets.may_be_ends = columns.may_be_ends
        packets.labels = self._labeller.done()
        packets.why_unlabelled = (
            f"its columns are {columns.listing}, and the filters look for such names as src, dst, src_port, "
            "dst_port and interface"
        )
        packets.frames = any(is_one_of(name, _OF_FRAMES) for name in self._table.header or [])
        packets.notes = self._notes
        return packets
