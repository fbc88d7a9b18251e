"""`save` and `load`: models and queues as readable JSON."""

import difflib
import gzip
import inspect
import json
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, Literal, cast

import jax
import numpy as np

import mmjax as mj

from ..models.arrivals.classes import Marked
from ..models.base import Model, parameter_names
from ..numerics.checks import is_traced, require_float64
from ..numerics.frozen import field_names, replace
from .matrices import COMMENTS, read_matrices
from .source import Path, open_source, quoted, replacing

VERSION = 3
# A reader of version 1 knows these types and no keyword-only argument, and would pass over a key that is new to it.
_FIRST_TYPES = frozenset(
    {"Poisson", "BatchPoisson", "MMPP", "MAP", "BMAP", "Renewal", "ModulatedChain", "MMRP", "Accumulation"}
    | {"Deterministic", "Discrete", "Uniform", "Gamma", "LogNormal", "Pareto"}
    | {"Exponential", "Erlang", "HyperExponential", "PhaseType", "Queue", "FluidQueue"}
)
_OF_VERSION_3 = frozenset({"Classes", "MarkedMAP", "PriorityQueue", "Schedule", "speeds"})
_BY_CLASS = ("sources", "D1", "drop", "limits", "buffers")  # the arguments whose keys are the names of classes
_COUNTS = ("buffer", "max_buffer", "servers", "stages", "cell", "buffers")
MAX_BYTES = 2**30
_FORMATS = "A model file is the JSON that save writes, or D0 and D1 as text."

_Queues = mj.Queue | mj.ByteQueue | mj.FluidQueue | mj.PriorityQueue | mj.Schedule
Saved = mj.ArrivalProcess | mj.ServiceLaw | _Queues | mj.MMRP | mj.ModulatedChain | mj.Accumulation
PacketSizes = mj.Deterministic | mj.Discrete


def save(model: Model, path: Path) -> None:
    """Write an arrival model, a service law, a queue or any other model as JSON, which `load` reads back bit for bit.

    The keys are the constructor's arguments. The file is replaced in one step, so a failure leaves the old one whole.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mj.save(mj.Erlang(3, 0.1), pathlib.Path(folder, "law.json"))
    ...     mj.load(pathlib.Path(folder, "law.json"))
    Erlang(stages=3, rate=0.1)
    """
    write_model(model, path, None)


def write_model(model: Model, path: Path, packet_sizes: PacketSizes | None) -> None:
    """`packet_sizes` is a law of bytes to keep beside the model."""
    if is_traced(model):
        raise TypeError("model is traced, so it has no values to save; call save outside jit, vmap and grad.")
    description = _describe(model)
    try:
        _build(description, "model")
    except ValueError as error:
        raise ValueError(f"model would not load again, so it was not saved: {error}") from None
    if isinstance(packet_sizes, mj.Discrete):
        description["packet_sizes"] = {"bytes": packet_sizes.times.tolist(), "probs": packet_sizes.probs.tolist()}
    elif packet_sizes is not None:
        description["packet_sizes"] = {"bytes": [float(packet_sizes.time)], "probs": [1.0]}
    text = _format({"format": "mmjax", "version": _first_version(description), **description}, "") + "\n"
    with replacing(path) as file:
        file.write(gzip.compress(text.encode()) if str(path).endswith(".gz") else text.encode())


def load(path: Path, *more_paths: Path, decimal: Literal[".", ","] | None = None) -> Saved:
    """Read what `save` wrote, or a `MAP` or `BMAP` from the matrices D0, D1, ... as text. Nothing in a file is run.

    Args:
        path: A JSON file, or a text file of matrices, one below the other or side by side.
        more_paths: Files with the further matrices, as in `load("D0.txt", "D1.txt")`.
        decimal: The decimal mark of the matrices, where their numbers leave it open.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "map.txt").write_text("D0 = [-3 1; 0 -2]\\nD1 = [2 0; 1 1]")
    ...     mj.load(pathlib.Path(folder, "map.txt"))
    MAP(D0=[[-3.0, 1.0], [0.0, -2.0]], D1=[[2.0, 0.0], [1.0, 1.0]])
    """
    return cast(Saved, read_model([path, *more_paths], decimal)[0])


def read_model(paths: Sequence[Path], decimal: str | None) -> tuple[Model, PacketSizes | None]:
    """A model, and the packet sizes that `write_model` kept beside it."""
    require_float64()
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    matrices: list[np.ndarray] = []
    for path in paths:
        with open_source(path) as source:
            source.limit(MAX_BYTES, f"the file is larger than {MAX_BYTES >> 30} GiB. {_FORMATS}")
            lines = list(source.lines(_FORMATS))
            if source.cut_off:
                raise ValueError("the compressed file is cut off; copy it again.")
            # Blank lines stand in for comments and code fences, so that errors give the right line.
            text = "".join("\n" if line.lstrip().startswith(COMMENTS) else line for line in lines)
            if re.match(r"\s*\{\s*[^\s\[]", text) and len(paths) == 1:
                return _from_json(text)
            matrices += read_matrices(lines, decimal)
    try:
        return _from_matrices(matrices), None
    except ValueError as error:
        raise ValueError(f"{', '.join(map(str, paths))}: {error}") from None


def _from_matrices(matrices: list[np.ndarray]) -> Model:
    if len(matrices) == 1:
        raise ValueError('found one matrix; put D1 below D0, or give both files, as in load("D0.txt", "D1.txt").')
    if len({matrix.shape for matrix in matrices}) > 1:
        raise ValueError(f"the matrices must be of one size, but have {[len(matrix) for matrix in matrices]} rows.")
    if (np.diag(matrices[0]) >= 0).any():
        raise ValueError("the first matrix must be D0, whose diagonal is negative; put D0 before D1.")
    return mj.MAP(*matrices) if len(matrices) == 2 else mj.BMAP(matrices)


def _exported_model(name: str) -> type[Model] | None:
    """The model class of this name, in any case. The export list is the one list of the types that a file may hold."""
    for exported in dir(mj):
        kind = getattr(mj, exported) if exported.lower() == name.lower() else None
        if isinstance(kind, type) and issubclass(kind, Model) and field_names(kind):
            return kind
    return None


def _arguments(kind: type[Model]) -> dict[str, str]:
    """Each argument of a constructor, with the attribute that keeps it."""
    fields = [field for field in field_names(kind) if field != "classes"]  # those are the keys of an argument
    pairs = zip(inspect.signature(kind).parameters, fields, strict=True)
    return {argument: argument if field == f"_{argument}" else field for argument, field in pairs}


def _options(kind: type[Model]) -> dict[str, object]:
    """The keyword-only arguments, with their defaults. A file names one only if it is set."""
    parameters = inspect.signature(kind).parameters.values()
    return {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}


def _describe(model: Any) -> dict[str, Any]:
    kind = type(model)
    if _exported_model(kind.__name__) is not kind:
        advice = "pass its .model" if hasattr(model, "model") else "the order is save(model, path)"
        raise TypeError(f"model must be one of mmjax's models or queues, not {kind.__name__}; {advice}.")
    plain = {argument: _plain(getattr(model, field)) for argument, field in _arguments(kind).items()}
    if isinstance(model, Marked):
        last = list(plain)[-1]
        plain[last] = dict(zip(model.classes, plain[last], strict=True))
    if isinstance(model, mj.PriorityQueue):  # the order is the priority, and many tools sort an object's keys
        plain["buffers"] = [list(pair) for pair in model.buffers.items()]
    unset = {name for name, default in _options(kind).items() if plain[name] == default}
    return {"type": kind.__name__, **{name: value for name, value in plain.items() if name not in unset}}


def _first_version(value: object) -> int:
    """The earliest format version that can hold this description."""
    if not isinstance(value, dict) or not isinstance(value.get("type"), str):
        return 1
    if _OF_VERSION_3 & {value["type"], *value}:
        return 3
    is_new = value["type"] not in _FIRST_TYPES or value.keys() & _options(getattr(mj, value["type"]))
    return max(2 if is_new else 1, *map(_first_version, value.values()))


def _plain(value: object) -> Any:
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, tuple):
        return [_plain(item) for item in value] if isinstance(value[0], Model) else list(value)
    if isinstance(value, str):
        return value
    return _describe(value) if isinstance(value, Model) else np.asarray(value).tolist()


def _format(value: Any, indent: str) -> str:
    """JSON with one row of a matrix a line, and the queues of a schedule one below the other."""
    inner = indent + "  "
    if isinstance(value, dict):
        items = ",\n".join(f"{inner}{json.dumps(key)}: {_format(item, inner)}" for key, item in value.items())
        return f"{{\n{items}\n{indent}}}"
    first = value[0] if isinstance(value, list) else None
    if isinstance(first, list) or (isinstance(first, dict) and first["type"] == "Queue"):
        items = ",\n".join(inner + _format(item, inner) for item in value)
        return f"[\n{items}\n{indent}]"
    return json.dumps(value, allow_nan=False)


def _no_repeats(pairs: Iterable[Sequence[Any]]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, value in pairs:
        if key in entries:
            raise ValueError(f"the key {quoted(key)} is there twice; delete one.")
        entries[key] = value
    return entries


def _stripped(entries: dict[str, Any]) -> dict[str, Any]:
    """Spaces around a model's keys mean nothing, while those in the name of a class are part of it."""
    return _no_repeats((key.strip(), value) for key, value in entries.items())


def _from_json(text: str) -> tuple[Model, PacketSizes | None]:
    try:
        without_last_commas = re.sub(r'("(?:[^"\\\n]|\\.)*+"?)|,(?=\s*[\]}])', r"\1", text)
        entries = _stripped(json.loads(without_last_commas, object_pairs_hook=_no_repeats))
        if str(entries.pop("format", "mmjax")).strip().lower() != "mmjax":
            raise ValueError(f'its "format" is not "mmjax". {_FORMATS}')
        version = entries.pop("version", VERSION)
        if not any(version in (known, str(known)) for known in range(1, VERSION + 1)):
            raise ValueError(f"it has format version {quoted(version)}, but mmjax reads 1 to {VERSION}; upgrade mmjax.")
        if "type" not in entries and {"D0", "D1"} <= entries.keys():
            entries["type"] = "MAP"
        sizes = entries.pop("packet_sizes", None)
        return _build(entries, "model"), None if sizes is None else _packet_sizes(sizes)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno}, column {error.colno} is not valid JSON: {error.msg}.") from None
    except (RecursionError, OverflowError):
        raise ValueError(f"it is nested too deeply, or holds a number past float64. {_FORMATS}") from None


def _packet_sizes(entries: Any) -> PacketSizes:
    if not isinstance(entries, dict) or (entries := _stripped(entries)).keys() != {"bytes", "probs"}:
        raise ValueError('"packet_sizes" must have the keys "bytes" and "probs"; mend or delete it.')
    law: Any = _build({"type": "Discrete", "times": entries["bytes"], "probs": entries["probs"]}, "packet_sizes")
    return law if len(law.times) > 1 else mj.Deterministic(law.times[0])


def _build(entries: dict[str, Any], place: str) -> Model:
    entries = _stripped(entries)
    kind = _exported_model(str(entries.get("type", "")).strip())
    if kind is None:
        known = ", ".join(name for name in dir(mj) if name[0].isupper() and _exported_model(name))
        raise ValueError(f'the "type" of {place} is {quoted(entries.get("type"))}; use one of {known}.')
    arguments = _arguments(kind)
    unknown = entries.keys() - arguments - {"type", "comment"}
    lacking = arguments - entries.keys() - _options(kind).keys()
    expected = f"{kind.__name__} has {', '.join(arguments)}"
    # A misspelt "buffer" must not turn into an unlimited queue.
    if lacking - {"buffer"} or (lacking and unknown):
        found = f", and has {quoted(min(unknown))}" if unknown else ""
        raise ValueError(f"{place} lacks {min(lacking)!r}{found}; {expected}.")
    # Nor must a misspelt option be passed over, which would change the model.
    for key in sorted(unknown):
        for meant in difflib.get_close_matches(key.lower(), _options(kind).keys() - entries.keys(), 1, cutoff=0.8):
            raise ValueError(f"{place} has the key {quoted(key)}; write {meant!r}, or delete it.")
    if unknown:
        warnings.warn(f"The key {quoted(min(unknown))} of {place} was ignored; {expected}.", stacklevel=4)
    values = {key: _argument(key, entries[key], f"{place}.{key}") for key in arguments if key in entries}
    try:
        model = mj.Classes(**values["sources"]) if kind is mj.Classes else kind(**values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"in {place}, {error}") from None
    # The constructor rebuilds diagonals, which can move their last bit; what was saved is to come back unchanged.
    for argument, field in arguments.items():
        if field in parameter_names(kind) and not isinstance(values[argument], dict):
            saved = np.asarray(values[argument], float)
            built = np.asarray(getattr(model, field))
            if saved.shape == built.shape and np.allclose(saved, built, rtol=1e-13, atol=0):
                with jax.ensure_compile_time_eval():
                    model = replace(model, **{field: jax.numpy.asarray(saved)})
    return model


def _argument(name: str, value: Any, place: str) -> Any:
    if name in ("preemptive", "periodic"):
        return {"true": True, "false": False}.get(str(value).strip().lower(), value)
    if name == "buffers" and isinstance(value, list):
        if not all(isinstance(pair, list) and len(pair) == 2 and isinstance(pair[0], str) for pair in value):
            raise ValueError(f'{place} must list each class with its places, as in [["voice", 5], ["bulk", 50]].')
        value = _no_repeats(value)
    are_laws = name == "service" and isinstance(value, dict) and set(map(type, value.values())) == {dict}
    if are_laws or (name in _BY_CLASS and isinstance(value, dict)):
        return {key: _value(item, f"{place}[{quoted(key)}]", name in _COUNTS) for key, item in value.items()}
    return value if name == "batches" else _value(value, place, name in _COUNTS)


def _value(value: Any, place: str, is_count: bool) -> Any:
    if isinstance(value, dict):
        return _build(value, place)
    if isinstance(value, list):
        return [_value(item, place, is_count) for item in value]
    if isinstance(value, str | bool):
        try:
            value = float(str(value))
        except ValueError:
            raise ValueError(f"{place} holds {quoted(value)} where a number belongs.") from None
    if value is None:
        return None
    return int(value) if is_count and float(value).is_integer() and abs(value) < 2**53 else float(value)
