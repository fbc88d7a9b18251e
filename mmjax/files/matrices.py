"""D0, D1, ... as plain text, the way MATLAB, NumPy and spreadsheets write matrices; and telling them from a trace."""

import json
import os
import re
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np

from .captures.reader import is_capture
from .cells.numbers import decimal_mark, floats, is_missing, is_number
from .cells.shapes import BadCell, as_cells
from .source import TRACE_FORMATS, Path, open_source, quoted
from .tables.binary import is_binary_table

COMMENTS = ("//", "#", "```")
_LABEL = re.compile(r"\s*(?:>>+\s*)?([A-Za-z][\w.]*(?:\{\d+\})?)\s*(?:[=:]|[\s,;]*$)")
_MATLAB_SCALE = re.compile(r"\s*(1\.0e[+-]\d+)\s*\*\s*")
_LABELLED_MATRIX = re.compile(r"(?m)^[\s>]*(D0\s*([=:]|$)|\w+(\{1\})?\s*=\s*([\[{]|$))")


class _Labelled(NamedTuple):
    """The rows under one label."""

    label: str
    rows: list[tuple[int, float, list[str]]]  # line number, common factor, cells


def read_matrices(lines: Iterable[str], decimal: str | None) -> list[np.ndarray]:
    """The square matrices of a file, which stand one below the other or side by side."""
    blocks = [block for block in _blocks(lines, decimal) if block.rows]
    if not blocks:
        raise ValueError("found no model: expected the JSON that save writes, or D0 and D1 as rows of numbers.")
    labels = [block.label.upper() for block in blocks]
    if sorted(labels) == sorted(f"D{k}" for k in range(len(blocks))):
        blocks.sort(key=lambda block: int(block.label[1:]))
    elif len(blocks) > 1 and any(re.fullmatch(r"D\d+", label) for label in labels):
        found = quoted(", ".join(labels))
        raise ValueError(f"the matrices are labelled {found}; expected D0, D1, ... with none left out.")
    rows = [row for block in blocks for row in block.rows]
    mark = decimal or decimal_mark(cell for _, _, cells in rows for cell in cells)
    table = []
    for number, factor, cells in rows:
        if len(cells) != len(rows[0][2]):
            raise ValueError(f"line {number} has {len(cells)} entries in a row where the first has {len(rows[0][2])}.")
        try:
            table.append(factor * floats(as_cells(cells), mark))
        except BadCell as bad:
            raise ValueError(f"line {number}: {quoted(cells[bad.index])} {bad.problem}.") from None
    height = len(table)
    width = len(table[0])
    if height % width == 0:
        return np.vsplit(np.array(table), height // width)
    if width % height == 0:
        return np.hsplit(np.array(table), width // height)
    raise ValueError(f"{height} rows of {width} numbers do not make square matrices; remove any labels and words.")


def _blocks(lines: Iterable[str], decimal: str | None) -> list[_Labelled]:
    blocks = [_Labelled("", [])]
    factor = 1.0
    bracketed = False
    for number, line in enumerate(lines, start=1):
        if re.match(r"\s*Columns? \d", line):
            raise ValueError(f"line {number}: MATLAB has wrapped the matrix; write it with writematrix instead.")
        line = re.sub(r"^\s*[#%]\s*(D\d+)\s*$", r"\1", line)
        line = re.split(r"#(?![A-Z/0]+[!?]|N/A)|[%`]|//", line)[0].replace('"', "")
        if (label := _LABEL.match(line)) and not is_missing(label[1]):
            line = line[label.end() :]
            blocks.append(_Labelled(label[1], []))
            factor = 1.0
            if "=" not in label[0] and not re.fullmatch(r"[Dd]\d+", label[1]):
                continue  # a detail of an export, such as "Phases: 2"
        if scale := _MATLAB_SCALE.fullmatch(line):
            factor = float(scale[1])
            continue
        bracketed = bracketed or "[" in line
        for text in re.split(r"[;\]]", re.sub(r"[\w.]*\(|[\[){}]", " ", line)) if bracketed else [line]:
            cells = _cells(text, "." if bracketed else decimal)
            numeric = [is_number(cell) or is_missing(cell) for cell in cells]
            if cells and 2 * sum(numeric) >= len(cells) and (numeric[0] or blocks[-1].rows):
                blocks[-1].rows.append((number, factor, cells))
    return blocks


def _cells(text: str, decimal: str | None) -> list[str]:
    text = text.strip(" \t\n,;")
    has_other_separator = re.search(r"[;\t ]", text) and not re.search(r",\s|\s,", text)
    commas_are_decimal = decimal == "," or (decimal is None and has_other_separator)
    return [cell for cell in re.split(r"[; \t]+" if commas_are_decimal else r"[, \t]+", text) if cell]


def holds_model(path: Path) -> bool:
    """JSON, or matrices: D0 is labelled, or begins with a negative number and has few rows for its width."""
    if not os.path.isfile(path):  # a pipe can be read only once
        return False
    with open_source(path) as source:
        if is_capture(source.head) or is_binary_table(source.head):
            return False
        lines = [line for line in islice(source.lines(TRACE_FORMATS), 1000) if not line.lstrip().startswith(COMMENTS)]
    text = "".join(lines)
    if re.match(r"\s*\{", text):
        return not _is_json_lines(lines)
    if re.match(r"\s*\[\s*\[", text) or _LABELLED_MATRIX.search(text):
        return True
    rows = [re.findall(r"[-−]?\d[\d.eE+-]*", line) for line in lines if re.match(r'[\s\["]*[-−]?\d', line)]
    return bool(rows) and rows[0][0][0] in "-−" and len(rows) <= 8 * len(rows[0])


def _is_json_lines(lines: Iterable[str]) -> bool:
    """Whether the first line is a whole JSON object, and another follows."""
    first = list(islice(filter(str.strip, lines), 2))
    try:
        return len(first) == 2 and isinstance(json.loads(first[0]), dict)
    except (ValueError, RecursionError):
        return False
