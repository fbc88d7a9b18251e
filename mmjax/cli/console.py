"""What the command prints, and the process that it runs in."""

import ast
import json
import os
import re
import shlex
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Drawing = Callable[["Axes"], object]
_UNREADABLE = "Error reading persistent compilation cache entry"  # how JAX's warning begins


@dataclass
class Report:
    """A command's answer: `data` for --json, `lines` for people, and how to draw it on matplotlib axes."""

    data: dict[str, Any] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)
    draw: Drawing | None = None

    def row(self, label: str, text: str) -> None:
        self.lines.append(f"{label:<24}{text}")

    def show(self) -> None:
        """Print the lines so far. Beside --json they count as progress."""
        as_json = bool(click.get_current_context().params.get("as_json"))
        if not (as_json and is_quiet()):
            for line in self.lines:
                say(line, stderr=as_json)
        self.lines.clear()


def printable(text: object) -> str:
    """One line with no control characters, which a file's name or content could use to drive the terminal."""
    return "".join(x if x.isprintable() else " " if x == "\n" else ascii(x)[1:-1] for x in str(text))


def say(text: object, *, stderr: bool = False) -> None:
    encoding = getattr(sys.stderr if stderr else sys.stdout, "encoding", None) or "ascii"
    click.echo(printable(text).encode(encoding, "backslashreplace").decode(encoding), err=stderr)


def progress(text: str) -> None:
    if not is_quiet():
        say(f"{text} ...", stderr=True)


def is_quiet() -> bool:
    return bool(click.get_current_context().params.get("quiet"))


def in_flags(message: object) -> str:
    """A message of the library, with its keyword arguments as this command's options."""
    text = str(message).replace("day_first=True", "--day-first").replace("day_first=False", "--month-first")
    text = text.replace('load("D0.txt", "D1.txt")', "mmjax analyze D0.txt D1.txt")
    text = text.replace(", in .rivals", "").replace(" Use .predict for a range.", "")
    names = r"kind|(?:duration_)?unit|(?:[a-z]+_)?column|stamps|decimal|max_packets|packet_size|phases"
    names += "|src|dst|host|port|interface|direction|where|start|stop"
    quoted = r"'(?:[^'\\]|\\.)*'"
    from_a_file = rf"(?<![\w=]){quoted}"  # it stays as it is
    cells = rf"""\{{(?:{quoted}|"(?:[^"\\]|\\.)*"|[^'"{{}}])*\}}"""
    keyword = rf"\b(?P<name>{names})=(?=(?P<value>['\d])?)"
    return re.sub(rf"{from_a_file}|\bwhere=(?P<cells>{cells})|{keyword}", _as_flag, text)


def _as_flag(match: re.Match[str]) -> str:
    if match["name"]:
        return "--" + match["name"].replace("_", "-") + " " * bool(match["value"])
    with suppress(ValueError, SyntaxError):
        where = ast.literal_eval(match["cells"] or "")
        listed = {column: cells if isinstance(cells, list) else [cells] for column, cells in where.items()}
        return " ".join("--where " + shlex.quote(f"{column}={cell}") for column in listed for cell in listed[column])
    return match[0]


def run(work: Callable[[], Report], as_json: bool, plot: Path | None) -> None:
    """Do a command's work, and print its report and its warnings."""
    cache = _open_cache()
    import jax  # only now, since it reads the cache's place as it loads

    jax.config.update("jax_enable_x64", True)
    said: list[str] = []

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        if cache is not None and _clear_if_damaged(cache, str(message)):
            return
        if (text := in_flags(message)) not in said:
            said.append(text)
            say(f"Warning: {text}", stderr=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show_warning
        report = work()
        if as_json:
            text = json.dumps({**report.data, "warnings": said})
            finite = json.loads(text, parse_constant=lambda _: None)  # JSON has no infinity and no NaN
            click.echo(json.dumps(finite, indent=2))
        else:
            report.show()
        if plot is not None and report.draw is not None:
            _save_plot(report.draw, plot)


def _save_plot(draw: Drawing, path: Path) -> None:
    from matplotlib.figure import Figure

    from ..files.source import replacing

    progress(f"Drawing {path}")
    figure = Figure(layout="constrained")
    draw(figure.subplots())
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)


def _open_cache() -> Path | None:
    """Have JAX keep compiled code between runs. None if the user chose a cache, or this is part of a larger program."""
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if "jax" in sys.modules or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return None
    with suppress(OSError, RuntimeError):  # with no home to write to, the command merely compiles each time
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mmjax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            return folder
    return None


def _clear_if_damaged(folder: Path, warning: str) -> bool:
    """Whether the warning told of an entry that cannot be read, and the cache has been cleared for it.

    A run that is killed can leave an entry cut off. JAX then compiles afresh, but never overwrites the entry.
    """
    if not warning.startswith(_UNREADABLE):
        return False
    try:
        for entry in folder.glob("*-cache"):
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return True
