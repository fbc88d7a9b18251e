"""How a text table is laid out: its separator, its header, and where its data begin."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from .cells import is_missing, is_number, is_value
from .columns import is_known_name, is_unit

SPACES, NO_SEPARATOR, TSHARK = " ", "\x1f", "tshark"
_TSHARK_SUMMARY = re.compile(r"\s*\d+\s+(\d[\d.,:/-]*(?: [\d.,:]+)?)\s.*?\s(?:→|->)\s+\S+\s+\S.*?\s(\d+)(?:\s|$)")
# tshark does not quote the comma in "May  2, 2013".
_COMMA_IN_DATE = re.compile(r"(\b[A-Z][a-z]{2} +\d{1,2}),( \d{4} \d)")
_REMARK = re.compile(r"\s*(?:#|%|//|```)")


@dataclass(frozen=True)
class Layout:
    separator: str
    first_line: int  # lines above the data
    width: int
    ragged: bool  # rows end in free text
    header: list[str] | None
    units: list[str] | None
    sample: list[list[str]]
    commas_in_dates: bool
    doubtful_title: int | None = None  # the number of a skipped line that may be a damaged row

    def rows(self, lines: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
        """The cells of each row with its line number, given the lines from `first_line` on."""
        if self.commas_in_dates:
            lines = (_COMMA_IN_DATE.sub(r"\1\2", line) for line in lines)
        return _rows(lines, self.separator, self.first_line)


def is_remark(text: str) -> bool:
    return bool(_REMARK.match(text)) and not is_missing(re.split(r"[\s,;|]", text.strip())[0])


def _rows(lines: Iterable[str], separator: str, lines_above: int) -> Iterator[tuple[int, list[str]]]:
    if separator == TSHARK:
        for number, line in enumerate(lines, lines_above + 1):
            match = _TSHARK_SUMMARY.match(line)
            yield number, list(match.groups()) if match else [line.strip()]
    elif separator == SPACES:
        yield from enumerate(map(str.split, lines), lines_above + 1)
    else:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        last = 0
        try:
            for row in reader:
                # An unclosed quote would swallow the packets that follow it.
                if reader.line_num - last > 1 and _holds_rows(row, separator):
                    raise csv.Error("a quote is not closed")
                yield lines_above + last + 1, row
                last = reader.line_num
        except csv.Error as error:
            raise ValueError(f"line {lines_above + last + 1} is not valid CSV ({error}); mend its quotes.") from None


def _holds_rows(row: list[str], separator: str) -> bool:
    inner = [line.split(separator) for cell in row for line in cell.split("\n")[1:]]
    return any(len(cells) >= len(row) and any(is_value(cell.strip('" ')) for cell in cells) for cells in inner)


def find_layout(lines: list[str], decimal: str | None, foreign: str) -> Layout:
    """Lay out a table from its first lines."""
    commas_in_dates = any(_COMMA_IN_DATE.search(line) for line in lines)
    if commas_in_dates:
        lines = [_COMMA_IN_DATE.sub(r"\1\2", line) for line in lines]
    summaries = [index for index, line in enumerate(lines) if _TSHARK_SUMMARY.match(line) and "\t" not in line]
    if len(summaries) > sum(1 for line in lines if line.strip()) / 2:
        sample = [row for _, row in _rows([lines[index] for index in summaries], TSHARK, 0)]
        return Layout(TSHARK, summaries[0], 2, False, ["Time", "Length"], None, sample, False)

    found = {
        separator: layout
        for separator in ("\t", ";", "|", ",", NO_SEPARATOR, SPACES)
        if (layout := _try_separator(lines, separator, commas_in_dates))
        and (layout.width > 1 or layout.ragged or separator == NO_SEPARATOR)
    }
    if not found:
        raise ValueError(f"found no rows of times in the first {len(lines):,} lines. {foreign}")
    most = max(len(layout.sample) for layout in found.values())
    best = next(layout for layout in found.values() if len(layout.sample) > most / 2)
    if best.separator == ",":
        return _comma_or_decimal(best, found.get(NO_SEPARATOR) or found.get(SPACES), decimal)
    if best.separator == "\t" and SPACES in found and _share_of_values(found[SPACES]) == 1 and not best.header:
        return found[SPACES]  # columns lined up with any number of tabs
    return best


def _share_of_values(layout: Layout) -> float:
    cells = [cell for row in layout.sample for cell in row if cell]
    return sum(map(is_value, cells)) / len(cells)


def _comma_or_decimal(commas: Layout, other: Layout | None, decimal: str | None) -> Layout:
    """Is "12,5" two columns, or one?"""
    if other is None or _share_of_values(other) < _share_of_values(commas):
        return commas
    if other.separator == SPACES:
        return other if _share_of_values(other) > _share_of_values(commas) else commas
    if commas.header or any("." in cell for row in commas.sample for cell in row):
        return commas
    if decimal is not None:
        return other if decimal == "," else commas
    if (other.header and is_known_name(other.header[0])) or any(
        re.match(r"0\d|\d{6}", row[-1]) for row in commas.sample
    ):
        return other
    raise ValueError(
        f"{other.sample[0][0]!r} may be one number or two columns; set decimal=',' for one or decimal='.' for two."
    )


def _try_separator(lines: list[str], separator: str, commas_in_dates: bool) -> Layout | None:
    rows = []
    for index, line in enumerate(lines):
        # A header is often written as a comment.
        cells = _split(line.lstrip("#%/` ") if is_remark(line) else line, separator)
        if any(cells):
            rows.append((index, cells, not is_remark(line) and any(map(is_value, cells))))
    data = [cells for _, cells, has_values in rows if has_values]
    if not data:
        return None
    # Details of an export, above the table, may hold numbers too; so the later rows say what data look like.
    later = data[len(data) // 2 :]
    width = Counter(len(cells) for cells in reversed(later)).most_common(1)[0][0]
    kinds = [
        Counter(_kind(cells[i]) for cells in reversed(later) if i < len(cells)).most_common(1)[0][0]
        for i in range(width)
    ]
    shape = [kind in ("number", "time") for kind in kinds]
    prose = separator == SPACES and not all(shape) and (shape.count(False) > 6 or len(set(map(len, later))) > 1)
    ragged = prose or (separator == SPACES and not shape[-1])
    if prose:
        width = shape.index(False)
    if not any(shape[:width]) or (separator == SPACES and not any(shape[:3])):
        return None

    def is_data(cells: list[str]) -> bool:
        return len(cells) >= width and all(_kind(cells[i]) == kinds[i] for i in range(width) if shape[i])

    first = next((n for n, (_, cells, has_values) in enumerate(rows) if has_values and is_data(cells)), None)
    if first is None or (len(rows) > 20 and len(data) < 0.2 * len(rows) and separator == SPACES):
        return None
    # A damaged first row is data to complain of, not a title to skip.
    while first and _is_damaged_row(rows[:first], shape[:width], lines, rows[first][0]):
        first -= 1
    above = [cells for _, cells, has_values in rows[:first] if not has_values]
    units = above.pop() if above and _is_units_row(above[-1]) and (len(above) > 1 or len(above[-1]) == width) else None
    header = _header(above, width, ragged, separator, ends_empty=kinds[-1] == "")
    sample = [cells[:width] for _, cells, has_values in rows[first:] if has_values and is_data(cells)]
    begin = rows[first][0]
    last = lines[begin - 1] if begin else ""
    doubtful = re.search(r"\d[.,]\d", last) and not is_remark(last) and not any(map(is_known_name, header or []))
    return Layout(separator, begin, width, ragged, header, units, sample, commas_in_dates, begin if doubtful else None)


def _kind(cell: str) -> str:
    return "number" if is_number(cell) else "time" if is_value(cell) else cell and "text"


def _is_damaged_row(rows: list[tuple[int, list[str], bool]], shape: list[bool], lines: list[str], data: int) -> bool:
    """Whether the last of `rows` belongs to the data, which seem to begin at line `data`."""
    index, cells, _ = rows[-1]
    if is_remark(lines[index]) or any(map(is_known_name, cells)) or _is_units_row(cells):
        return False
    if any(len(row) == len(shape) and any(map(is_known_name, row)) for _, row, values in rows[:-1] if not values):
        return any(is_missing(cell) or re.search(r"\d", cell) for cell in cells)
    in_place = [is_value(cell) or is_missing(cell) for cell, value in zip(cells, shape, strict=False) if value]
    return (
        index == data - 1
        and any(in_place)
        and (len(cells) == len(shape) or in_place[0])
        and not _numbers_columns(cells)
    )


def _numbers_columns(cells: list[str]) -> bool:
    """The header ",0,1" that pandas gives a table without names."""
    return len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]


def _split(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        return line.split()
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return []


def _is_units_row(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.strip("-")]
    return any(map(is_unit, filled)) and all(is_unit(cell) or cell[0] in "([" for cell in filled)


def _header(above: list[list[str]], width: int, ragged: bool, separator: str, ends_empty: bool) -> list[str] | None:
    """The nearest row above the data that names its columns; one with a known name goes first."""
    fitting = []
    for cells in reversed(above):
        if separator == SPACES:  # "time (ms)" is one name
            cells = re.findall(r"\S+(?: [(\[]\S+)?", " ".join(cells))
        while len(cells) > width and (ragged or not cells[-1]):
            cells = cells[:-1]
        if len(cells) == width - 1 and ends_empty:
            cells = [*cells, ""]
        if len(cells) == width and (any(map(is_known_name, cells)) or re.search(r"[^\W_]", cells[-1 - ends_empty])):
            fitting.append(cells)
    return next((cells for cells in fitting if any(map(is_known_name, cells))), fitting[0] if fitting else None)
