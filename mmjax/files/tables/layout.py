"""How a text table is laid out if its lines are split at a given separator: where its data begin, and what is above."""

import csv
import re
from dataclasses import dataclass, field
from statistics import mode
from typing import NamedTuple

from ..cells.dates import MOMENT_IN_WORDS
from ..cells.numbers import VALUE_KINDS, CellKind, is_missing, is_value, kind_of
from ..packets.options import Where
from ..source import quoted
from . import names
from .names import has_known_name, is_known_name, is_one_of, unit_called

SPACES = " "
NO_SEPARATOR = "\x1f"
_MOST_LINES_IN_ROW = 50
_REMARK = re.compile(r"\s*(?:#|%|//|```)")
TRIES = r"\d+\.\d{3}(?:(?:, | : )\d+\.\d{3})+(?!\S)"  # nginx lists them with no quotes
_WORD = rf'"[^"]*"(?!\S)|{TRIES}|[^ \t\n\u3000]+'
_WORDS = re.compile(_WORD)
# A date in digits is a column of its own. Any other moment is one cell, though it has spaces.
_WORDS_AND_MOMENTS = re.compile(rf"\d+[-/.]\d+[-/.]\d+(?!\S)|\[?(?:{MOMENT_IN_WORDS})\]?(?!\S)|{_WORD}")

# As in Zeek's and the W3C's logs.
_DECLARATION = re.compile(r"#(?:fields\s|\s*(?:fields|columns)\s*:)\s*", re.IGNORECASE)
_MOST_TEXT_COLUMNS = 6  # with more, rows that have no header are sentences


@dataclass(frozen=True)
class Layout:
    """A table's separator, its header, and where its data begin.

    Attributes:
        free_text: Where rows that are split at spaces have any number of words, which are not read: the cells before
            those, and the cells after.
        words: How many words each cell has, if spaces split the rows and the cells are at the same words in all.
        has_quotes: Whether a quotation mark means more than itself.
    """

    separator: str
    lines_above: int
    width: int
    header: list[str] | None
    units: list[str] | None
    sample: list[list[str]]
    free_text: tuple[int, int] | None = None
    words: list[int] | None = None
    has_quotes: bool = True
    commas_in_dates: bool = False
    notes: list[str] = field(default_factory=list)


def is_remark(text: str) -> bool:
    return bool(_REMARK.match(text)) and not is_missing(re.split(r"[\s,;|]", text.strip())[0])


def split(line: str, separator: str, has_quotes: bool = True) -> list[str]:
    if separator == SPACES:
        return [word.strip('"') for word in (_WORDS_AND_MOMENTS if ":" in line else _WORDS).findall(line)]
    if not has_quotes or '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return []


def lines_in_row(lines: list[str], first: int, separator: str) -> int:
    """How many lines a row takes: more than one if a quoted cell has line breaks, and is closed soon."""
    if separator == SPACES or lines[first].count('"') % 2 == 0:
        return 1
    reader = csv.reader(lines[first : first + _MOST_LINES_IN_ROW], delimiter=separator, skipinitialspace=True)
    try:
        next(reader)
    except csv.Error:
        return 1
    return 1 if "".join(lines[first : first + reader.line_num]).count('"') % 2 else reader.line_num


def without_free_text(cells: list[str], free_text: tuple[int, int] | None) -> list[str]:
    if free_text is None or len(cells) <= sum(free_text):
        return cells
    before, after = free_text
    return cells[:before] + cells[len(cells) - after :]


class _Row(NamedTuple):
    line: int
    cells: list[str]
    has_values: bool


def lay_out(lines: list[str], separator: str, where: Where) -> Layout | None:
    declared = next((line[match.end() :] for line in lines if (match := _DECLARATION.match(line))), None)
    has_quotes = not (declared and separator == "\t")
    rows = [row for row in _rows(lines, separator, has_quotes) if not row.has_values or where.may_match(row.cells)]
    data = [row.cells for row in rows if row.has_values]
    if not data or (separator == SPACES and len(rows) > 20 and len(data) < 0.2 * len(rows)):
        return None
    # Details of an export, above the table, may hold numbers too; so the later rows say what data look like.
    later = data[len(data) // 2 :]
    kinds = _usual_kinds(later)
    titles = [_Row(-1, split(declared, separator if separator in declared else SPACES), False)] if declared else []
    titles = titles or [row for row in rows if not row.has_values]
    notes: list[str] = []
    free_text = None
    if separator == SPACES:
        titles = [row._replace(cells=_names_among_words(row.cells, kinds, later)) for row in titles]
        named = next((row.cells for row in titles if len(row.cells) > 1 and has_known_name(row.cells)), [])
        free_text = _free_text(kinds, later, named, notes)
        rows = [row._replace(cells=without_free_text(row.cells, free_text)) for row in rows]
        kinds = _usual_kinds([without_free_text(cells, free_text) for cells in later])
    values = [i for i, kind in enumerate(kinds) if kind in VALUE_KINDS]
    if not values or (separator == SPACES and min(values) > 2 and not declared):
        return None

    def fits(cells: list[str]) -> bool:
        return len(cells) >= len(kinds) and all(kind_of(cells[i]) == kinds[i] or cells[i] == "-" for i in values)

    sample = [row for row in rows if row.has_values and fits(row.cells)]
    if not sample:
        return None
    first = rows.index(sample[0])
    # A damaged first row is data to complain of, not a title to skip.
    while first and _is_damaged_row(rows[: first + 1], len(kinds), values, lines):
        first -= 1
    begin = rows[first].line
    above = [row.cells for row in titles if row.line < begin]
    has_units = above and _is_units_row(above[-1]) and (len(above) > 1 or len(above[-1]) == len(kinds))
    units = above.pop() if has_units else None
    header = _header([without_free_text(cells, free_text) for cells in above], kinds)
    title = lines[begin - 1].strip() if begin else ""
    if re.search(r"\d[.,]\d", title) and not is_remark(title) and not has_known_name(header):
        notes.append(f"line {begin}, {quoted(title)}, was taken as a title.")
    cells = [row.cells[: len(kinds)] for row in sample]
    words = _words_in_cells(cells) if separator == SPACES and not (free_text and free_text[1]) else None
    return Layout(separator, begin, len(kinds), header, units, cells, free_text, words, has_quotes, notes=notes)


def _rows(lines: list[str], separator: str, has_quotes: bool) -> list[_Row]:
    rows = []
    number = 0
    while number < len(lines):
        remark = is_remark(lines[number])
        count = 1 if remark or not has_quotes else lines_in_row(lines, number, separator)
        text = "".join(lines[number : number + count])
        cells = split(text.lstrip("#%/` ") if remark else text, separator, has_quotes)  # a header is often a comment
        if remark and len(cells) == 1 and separator != NO_SEPARATOR:
            words = cells[0].split()  # whatever separates the data
            cells = words if sum(map(is_known_name, words)) > 1 else cells
        if any(cells):
            rows.append(_Row(number, cells, not remark and any(map(is_value, cells))))
        number += count
    return rows


def _usual_kinds(rows: list[list[str]]) -> list[CellKind]:
    width = mode(map(len, reversed(rows)))
    return [mode(kind_of(cells[i]) for cells in reversed(rows) if i < len(cells)) for i in range(width)]


def _names_among_words(words: list[str], kinds: list[CellKind], rows: list[list[str]]) -> list[str]:
    """Join "time (ms)" into one name, and match the names of a date and a clock to the cells that those take."""
    header = re.findall(r"\S+(?: [(\[]\S+)?", " ".join(words))
    clock = kinds.index("moment") if "moment" in kinds else len(header) + 1
    has_date_column = 0 < clock <= len(header) and kinds[clock - 1] == "date"
    if has_date_column and len(header) < min(map(len, rows)) and not is_one_of(header[clock - 1], names.DATES):
        header.insert(clock - 1, "date")
    elif not has_date_column and clock + 1 < len(header) and is_one_of(" ".join(header[clock:][:2]), ("date time",)):
        del header[clock]
    return header


def _free_text(
    kinds: list[CellKind], rows: list[list[str]], header: list[str], notes: list[str]
) -> tuple[int, int] | None:
    """The numbers of cells before and after the words that vary in number, in rows that are split at spaces."""
    texts = [i for i, kind in enumerate(kinds) if kind not in VALUE_KINDS]
    if not texts:
        return None
    if len(set(map(len, rows))) == 1 and (len(texts) <= _MOST_TEXT_COLUMNS or len(header) == len(kinds)):
        return (len(kinds), 0) if texts[-1] == len(kinds) - 1 else None
    shortest = min(map(len, rows))
    steady = [i for i in range(min(shortest, len(kinds))) if len({kind_of(cells[i]) for cells in rows}) == 1]
    if len(header) - 1 in texts and steady[: len(header) - 1] == list(range(len(header) - 1)):
        return len(header) - 1, 0
    after = next(n for n in range(shortest + 1) if n == shortest or not all(is_value(cells[-1 - n]) for cells in rows))
    if after and len(header) > texts[0] + after:
        return texts[0], after
    # A second number before the text would be taken for the size, though that may be one of those after it.
    rivals = kinds[: texts[0]].count("number") > 1 and any(kinds[i] == "number" for i in steady if i > texts[0])
    if after or (rivals and not header) or has_known_name(header[texts[0] :]):
        notes.append(
            "the rows have text with spaces in it, and nothing after that was read. If it holds sizes, quote the "
            "text, or separate the columns by tabs or commas."
        )
    return texts[0], 0


def _words_in_cells(rows: list[list[str]]) -> list[int] | None:
    counts = {tuple(len(cell.split()) for cell in row) for row in rows}
    return list(min(counts)) if len(counts) == 1 and all(min(counts)) else None


def _is_damaged_row(rows: list[_Row], width: int, values: list[int], lines: list[str]) -> bool:
    """Whether the last but one of `rows` belongs to the data, as the last does."""
    *above, (line, cells, _), data = rows
    if is_remark(lines[line]) or has_known_name(cells) or _is_units_row(cells):
        return False
    if any(len(row.cells) == width and has_known_name(row.cells) for row in above if not row.has_values):
        return any(is_missing(cell) or re.search(r"\d", cell) for cell in cells)
    in_place = [is_value(cells[i]) or is_missing(cells[i]) for i in values if i < len(cells)]
    by_pandas = len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]  # its header for unnamed columns
    adjoins = bool(lines[data.line - 1].strip(" \t\n,;|"))
    return adjoins and any(in_place) and (len(cells) == width or in_place[0]) and not by_pandas


def _is_units_row(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.strip("-")]
    return any(map(unit_called, filled)) and all(unit_called(cell) or cell[0] in "([" for cell in filled)


def _header(above: list[list[str]], kinds: list[CellKind]) -> list[str] | None:
    """The nearest row above the data that names its columns; one with a known name goes first."""
    width = len(kinds)
    ends_empty = kinds[-1] == "empty"
    fitting = []
    for cells in reversed(above):
        while len(cells) > width and not cells[-1]:
            cells = cells[:-1]
        if len(cells) == width - 1 and ends_empty:
            cells = [*cells, ""]
        if len(cells) == width and (has_known_name(cells) or re.search(r"[^\W_]", cells[-1 - ends_empty])):
            fitting.append(cells)
    return max(fitting, key=has_known_name, default=None)
