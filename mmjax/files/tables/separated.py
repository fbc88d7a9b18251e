"""The rows of a text table: whole blocks by `numpy.loadtxt` where they are regular, and otherwise line by line."""

import csv
import io
import re
from collections import deque
from collections.abc import Iterable, Iterator
from functools import reduce

import numpy as np

from ..cells.dates import COMMA_IN_DATE
from ..cells.numbers import is_value
from ..cells.shapes import LONGEST_CELL
from ..packets.options import Where
from ..source import quoted
from .layout import SPACES, TRIES, Layout, is_remark, split, without_free_text
from .table import MEND, Batch, Column, Rows, Table, Wanted, batch_of

_SUMMARY = re.compile(r"(grand )?totals?|sum(me)?|gesamt|mean|average", re.IGNORECASE)
# How the rows begin that may be no data.
_ODD_STARTS = (b"#", b"%", b"//", b"`", b"\x1a", b"tota", b"gran", b"sum", b"gesa", b"mean", b"aver")


def open_separated(layout: Layout, blocks: Iterable[str], where: Where, notes: list[str]) -> Table:
    """`blocks` hold whole lines, from the first row of data on."""
    if layout.commas_in_dates:
        blocks = (COMMA_IN_DATE.sub(" ", block) for block in blocks)
    return Table(layout.header, layout.sample, _Splitter(layout, iter(blocks), where, notes).batches, layout.units)


class _Splitter:
    def __init__(self, layout: Layout, blocks: Iterator[str], where: Where, notes: list[str]) -> None:
        self._layout = layout
        self._blocks = blocks
        self._where = where
        self._notes = notes
        self._lines_read = layout.lines_above

    def batches(self, wanted: Wanted) -> Iterator[Batch]:
        indices = wanted.needed + wanted.optional
        longest = {index: max(len(row[index].encode()) for row in self._layout.sample) for index in indices}
        narrow = {index: f"S{min(length // 4 * 4 + 8, LONGEST_CELL)}" for index, length in longest.items()}
        wide = dict.fromkeys(indices, f"S{LONGEST_CELL}")
        for block in self._blocks:
            likely = narrow | dict.fromkeys(wanted.numbers, "f8")
            if batch := self._at_once(block, likely) or self._at_once(block, narrow) or self._at_once(block, wide):
                self._lines_read += len(batch.places)
                yield batch
            else:
                rows = {number: row for number, row in self._rows(block) if self._is_data(number, row, wanted.needed)}
                yield batch_of(list(rows), list(rows.values()), lambda row, i: row[i] if i < len(row) else "")

    def _at_once(self, block: str, types: dict[int, str]) -> Batch | None:
        """A block with these columns in these types, or `None` if any line needs a closer look."""
        layout = self._layout
        spaced = layout.separator == SPACES
        if block.isspace() or (spaced and not (layout.words and block.isascii() and '"' not in block)):
            return None
        if layout.free_text and (", " in block or " : " in block) and re.search(TRIES, block):  # they shift the words
            return None
        lines = block.encode().decode("latin-1").split("\n")[:-1]  # a character for each byte of UTF-8
        counts = layout.words or [1] * layout.width
        words = [[f"{index} {n}" for n in range(count)] for index, count in enumerate(counts)]
        fields = [(word, types.get(i, "S1" if i else "S32")) for i, cell in enumerate(words) for word in cell]
        try:
            table = np.loadtxt(
                lines,
                fields,
                comments=None,
                delimiter=None if spaced else layout.separator,
                quotechar='"' if layout.has_quotes else None,
                usecols=range(len(fields)) if layout.free_text else None,
                ndmin=1,
            )
        except ValueError:
            return None
        if len(table) < len(lines) or lines[-1].count('"') % 2 or self._has_odd_rows(table[words[0][0]]):
            return None
        cells = {word: table[word].copy() for index in types for word in words[index]}
        if not all(map(_is_whole, cells.values())):
            return None

        def column(index: int, rows: Rows) -> Column:
            return reduce(lambda left, right: left + b" " + right, (cells[word][rows] for word in words[index]))

        return Batch(range(self._lines_read + 1, self._lines_read + 1 + len(lines)), column)

    def _has_odd_rows(self, first_cells: Column) -> bool:
        """Whether a row may be blank, a comment, a total or the header again."""
        if first_cells.dtype.kind != "S":
            return False
        texts = first_cells[first_cells.astype("S1").view(np.uint8) - np.uint8(ord("0")) > 9]
        starts = np.unique(np.strings.lstrip(texts, b' \t"').astype("S4").view(np.uint32)).view("S4").tolist()
        above = [row[0].encode()[:4] for row in (self._layout.header, self._layout.units) if row]
        return any(not start or start.lower().startswith(_ODD_STARTS) or start in above for start in starts)

    def _rows(self, block: str) -> Iterator[tuple[int, list[str]]]:
        """The rows of a block with their line numbers, and those of the next too if a quoted cell runs into it."""
        layout = self._layout
        pending = deque(io.StringIO(block))

        def lines() -> Iterator[str]:
            while pending:
                self._lines_read += 1
                line = pending.popleft()
                # A quote in a comment opens no cell.
                yield "\n" if number == self._lines_read and '"' in line and is_remark(line) else line
                if not pending:
                    pending.extend(io.StringIO(next(self._blocks, "")))

        rows: Iterator[list[str]] = csv.reader(lines(), delimiter=layout.separator, skipinitialspace=True)
        if layout.separator == SPACES or not layout.has_quotes:
            rows = (without_free_text(split(line, layout.separator, False), layout.free_text) for line in lines())
        while pending:
            number = self._lines_read + 1
            try:
                row = next(rows)
                # An unclosed quote would swallow the packets that follow it.
                if self._lines_read > number and _holds_rows(row, layout.separator):
                    raise csv.Error("a quote is not closed")
            except csv.Error as error:
                raise ValueError(f"line {number} is not valid CSV ({error}); mend its quotes.") from None
            yield number, row

    def _is_data(self, number: int, row: list[str], needed: list[int]) -> bool:
        layout = self._layout
        if len(row) == layout.width and row[0][:1].isdigit() and row[needed[0]][:1].isdigit():
            return True
        cells = [cell.strip() for cell in row]
        is_blank_or_header = set(cells) <= {"", *(layout.header or [])}
        if is_blank_or_header or is_remark(cells[0]) or cells in (layout.units, ["\x1a"]):
            return False
        if _SUMMARY.fullmatch(next(filter(None, cells)).rstrip(":")):
            self._notes.append(f"line {number} sums up the table, and was skipped.")
            return False
        too_short = len(row) < (layout.width if layout.separator == SPACES else max(needed) + 1)
        if too_short or any(cells[layout.width :]):
            if not self._where.may_match(cells):
                return False
            raise ValueError(
                f"line {number} has {len(row)} fields where the other rows have {layout.width}: "
                f"{quoted(' '.join(cells))}; {MEND}."
            )
        return True


def _is_whole(cells: Column) -> bool:
    """Whether no cell fills its room, and so may be cut, or has kept quotes that follow a space."""
    octets = cells.tobytes() if cells.dtype.kind == "S" else b""
    return b'"' not in octets and not octets[cells.itemsize - 1 :: cells.itemsize].strip(b"\0")


def _holds_rows(row: list[str], separator: str) -> bool:
    inner = [line.split(separator) for cell in row for line in cell.split("\n")[1:]]
    return any(len(cells) >= len(row) and any(is_value(cell.strip('" ')) for cell in cells) for cells in inner)
