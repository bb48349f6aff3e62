"""Models as TOML files."""

import numbers
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from klsmft.errors import InputError, TooLargeError, naming, unknown_name
from klsmft.files import PathLike, expand_home, read_text, report_reading, stem_of, write_text
from klsmft.memory import format_bytes
from klsmft.models.chain import by_site
from klsmft.models.crystal.stored import read_lattice, written_graph, written_lattice
from klsmft.models.model import Model, dynamics_of, in_shorthand, schedules_of
from klsmft.models.schedule import Schedule, schedule_from
from klsmft.models.text.roads import as_in_the_graph
from klsmft.models.values import PerSite

FORMAT_VERSION = 6
"""Format 2 adds ends, widths, values per site, shorthand, alternatives and internal states; format
3 the names of rules; format 4 a lattice; format 5 schedules; and format 6 lanes and networks. A
model is written in the oldest format that holds it."""
MAX_BYTES = 10_000_000

EXAMPLES = Path(__file__).parent / "examples"

_KEYS = (
    "format",
    "name",
    "dim",
    "update",
    "width",
    "symmetry",
    "internal_states",
    "lattice",
    "direction",
    "lanes",
    "parameters",
    "rules",
)
_SYMBOL = "symbol"
_OF_SCHEDULE = ("times", "values", "period", "interpolate")

# What word processors and web pages put in place of quotes, minus signs and spaces.
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("“”„", '"')
    | dict.fromkeys("‘’", "'")
    | dict.fromkeys("−–", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\ufeff", "")
)
# TOML wants quotes around ε and around 10 -> 01; people leave them out.
_BARE_KEY = re.compile(r"""^([ \t]*+)([^\s"'#\[=][^"'#=\n]*+)=""", re.MULTILINE)


def load_model(path: PathLike) -> Model:
    r"""Read a model from a TOML file.

    Args:
        path: a file with the tables ``[parameters]`` and ``[rules]``, which hold those arguments of
            `Model`. Options such as ``update`` stand above the first table. A parameter set to
            ``"symbol"`` stays a symbol.

    Returns:
        The `Model`. Unless the file gives a ``name``, it is named after the file.

    Raises:
        InputError: if the file cannot be read, or does not state a valid model.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "hops.toml")
        ...     _ = path.write_text('[parameters]\n q = 2\n [rules]\n "10 -> 01" = "q"')
        ...     load_model(path)
        hops(q=2)
    """
    text = read_text(path, MAX_BYTES)
    with naming(path):
        model = model_from_toml(text, stem_of(path), expand_home(path).parent)
    text.warn_if_garbled({model.name, *model.parameters} - {stem_of(path)})
    if Path(path).parent != EXAMPLES:
        rules, values = len(model.rules), ", ".join(model.parameters) or "none"
        report_reading(path, f"{rules} rule{'s' * (rules > 1)}, with the parameters: {values:.200}")
    return model


def save_model(model: Model, path: PathLike) -> None:
    """Write a model to a TOML file, which `load_model` reads back as an equal model.

    Args:
        model: the model, with its parameter values.
        path: the file. An existing one is replaced only when the new one is complete.

    Raises:
        InputError: if the file cannot be written.
        TooLargeError: if it would be larger than the 10 MB that `load_model` reads.

    Example:
        >>> import tempfile
        >>> from klsmft import TASEP
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_model(TASEP(q=2), f"{folder}/model.toml")
        ...     load_model(f"{folder}/model.toml") == TASEP(q=2)
        True
    """
    if len((text := model_to_toml(model)).encode()) > MAX_BYTES:
        raise TooLargeError(
            f"the model's file would be beyond the limit of {format_bytes(MAX_BYTES)}"
        )
    write_text(path, text)


def example_names() -> list[str]:
    """The names of the model files that come with klsmft."""
    return sorted(path.stem for path in EXAMPLES.glob("*.toml"))


def example_model(name: str) -> Model:
    """Load one of the model files that come with klsmft.

    Args:
        name: such as ``"contact-process"``, ``"two-lanes"`` or ``"zgb"``. The error for an unknown
            name lists them all.

    Returns:
        The `Model`, with the file's parameter values. `Model.replace` changes them.

    Example:
        >>> example_model("contact-process")
        contact-process(lambda=4)
    """
    if name not in example_names():
        raise unknown_name("example model", name, example_names())
    return load_model(EXAMPLES / f"{name}.toml")


def model_from_toml(text: str, name: str = "Model", folder: Path = Path()) -> Model:
    """Read the text of a model file. A file that it names is looked for in ``folder``."""
    document: dict[str, Any] = {}
    for key, value in _parse_toml(text).items():
        if key.strip().lower() in document:
            raise InputError(f"{key!r} is given twice")
        document[key.strip().lower()] = value
    version = document.get("format", FORMAT_VERSION)
    if type(version) is not int:
        raise InputError(f"format must be a whole number, without quotes, got {version!r:.40}")
    if not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"the file has format {version!r}, and this klsmft reads {FORMAT_VERSION}: upgrade it"
        )
    for key in document:
        if key not in _KEYS:
            raise unknown_name("key", key, _KEYS)
    parameters, rules = document.get("parameters", {}), document.get("rules")
    if not isinstance(rules, dict) or not isinstance(parameters, dict):
        raise InputError('a model file needs a [rules] table, with lines such as "10 -> 01" = "q"')
    misplaced = ("dim", "direction") if "lattice" in document else ("dim", "lanes")
    for key in _KEYS:  # TOML puts a line into the last table above it
        value = next((parameters[name] for name in parameters if name.lower() == key), _SYMBOL)
        unused = key not in document and not re.search(rf"(?i)\b{key}\b", str(list(rules.values())))
        if key in rules or (
            value != _SYMBOL and (isinstance(value, str) or (unused and key in misplaced))
        ):
            raise InputError(f"{key} must stand at the top of the file, before the first table")
    by_kind = "lattice" in document or "lanes" in document
    return Model(
        rules,
        {key: _parameter(key, value, by_kind) for key, value in parameters.items()},
        dim=document.get("dim"),
        update=document.get("update", "random-sequential"),
        name=_name(document.get("name", name)),
        width=document.get("width", 1),
        symmetry=document.get("symmetry"),
        internal_states=document.get("internal_states", False),
        lattice=read_lattice(document.get("lattice"), folder),
        direction=document.get("direction"),
        lanes=document.get("lanes"),
    )


def _name(given: Any) -> str:
    if isinstance(given, dict | list):
        raise InputError("name must be a text in quotes")
    return str(given)


def _parameter(name: str, value: Any, by_kind: bool) -> Any:
    """A parameter's value, from a number, a list, "symbol" or a table in the file."""
    if not isinstance(value, dict):
        return None if value == _SYMBOL else value
    if any(key.lower() in _OF_SCHEDULE for key in value):
        with naming(f"parameter {name}"):
            return _schedule(name, {key.lower(): each for key, each in value.items()})
    if by_kind and "per_site" not in value:
        return {kind: _parameter(name, each, False) for kind, each in value.items()}
    if list(value) != ["per_site"]:
        raise InputError(
            f"for a value at each site, write {name} = {{ per_site = [1.0, 0.5, ...] }}; and for a "
            f"schedule, {name} = {{ times = [0, 5], values = [1, 0], period = 10 }}"
        )
    return PerSite(value["per_site"])


def _schedule(name: str, table: dict[str, Any]) -> Schedule:
    for key in table.keys() - _OF_SCHEDULE:
        raise unknown_name("key of a schedule", key, _OF_SCHEDULE)
    if isinstance(values := table.get("values"), list):
        values = [_parameter(name, x, False) if isinstance(x, dict) else x for x in values]
    return schedule_from(
        table.get("times"), values, table.get("period"), table.get("interpolate", False)
    )


def _parse_toml(text: str) -> dict[str, Any]:
    """Parse the text as it is; and if that fails, with its typography and bare keys mended."""
    if re.search(r"""(?m)^[\[ \t]*+(?:[-\w "']++\.){100}""", text):  # tomllib needs quadratic time
        raise InputError("the file is nested too deeply")
    repaired = _BARE_KEY.sub(
        lambda key: f'{key[1]}"{key[2].strip()}" =', text.translate(_TYPOGRAPHY)
    )
    for attempt in (text, repaired):
        try:
            return tomllib.loads(attempt)
        except RecursionError:
            raise InputError("the file is nested too deeply") from None
        except ValueError as error:
            complaint = str(error)
    place = re.search(r"line (\d+)", complaint)
    line = text.rstrip().split("\n")[int(place[1]) - 1 if place else -1 :][:1]
    hint = "; a formula needs quotes, and a decimal a point" if "=" in "".join(line) else ""
    hint = "; it is given twice" if "overwrite" in complaint else hint
    raise InputError(f"not valid TOML: {complaint}: {''.join(line).strip()!r:.80}{hint}")


def model_to_toml(model: Model) -> str:
    """The text of a model file.

    Its layout must not change, because a sweep's checkpoint recognises its model by this text.
    """
    dynamics = dynamics_of(model)
    options = {"width": model.width if model.width > 1 else None, "symmetry": model.symmetry}
    options |= {"internal_states": model.internal_states, "lanes": model.lanes}
    alternatives = any(len(group) > 1 for group in dynamics.alternatives)
    newer = by_site(model) or in_shorthand(model) or alternatives or model.internal_states
    needs = {5: schedules_of(model), 4: model.lattice, 3: dynamics.names, 2: newer, 1: True}
    needs[6] = dynamics.lattice.has_lanes_or_roads
    head: dict[str, Any] = {
        "format": max(version for version, needed in needs.items() if needed),
        "name": model.name,
        "dim": dynamics.dim,
        "update": dynamics.update,
    } | {name: value for name, value in options.items() if value}
    values = {k: _SYMBOL if v is None else v for k, v in model.parameters.items()}
    tables: dict[str, Any] = {"": head}
    if model.lattice and model.lattice.graph:
        used = as_in_the_graph(dynamics, model.parameters)
        tables["\n[lattice]\n"] = written_graph(model.lattice, used)
        values = {name: value for name, value in values.items() if name not in used}
    elif model.lattice:
        head["direction"] = model.direction
        if isinstance(lattice := written_lattice(model.lattice), str):
            head["lattice"] = lattice
        else:
            tables["\n[lattice]\n"] = lattice
    tables |= {"\n[parameters]\n": values, "\n[rules]\n": model.rules}
    return "".join(title + table_to_toml(table) for title, table in tables.items())


def table_to_toml(table: Mapping[str, Any]) -> str:
    """The body of a TOML table, with one line for each entry."""
    return "".join(f"{_entry(*item)}\n" for item in table.items())


def _entry(key: str, value: Any) -> str:
    """``key = value`` on one line. tomli-w quotes, escapes and spells each key and value.

    Left to lay out the whole file, it would move the tables below the plain values, which changes
    the order of the rules and the parameters, and give each number of a list a line of its own.
    """
    value = {"per_site": value.values} if isinstance(value, PerSite) else value
    if isinstance(value, Schedule):
        parts = {key: getattr(value, key) for key in _OF_SCHEDULE}
        value = {key: part for key, part in parts.items() if part is not None}
    if isinstance(value, Mapping):
        entries = ", ".join(_entry(*item) for item in value.items())
        return _entry(key, 0).removesuffix("0") + "{ " + entries + " }"
    if isinstance(value, list | tuple):
        entries = ", ".join(_entry("x", each).removeprefix("x = ") for each in value)
        return _entry(key, 0).removesuffix("0") + "[" + entries + "]"
    if not isinstance(value, str | int):  # NumPy's numbers and arrays become Python's own
        value = np.asarray(value, int if isinstance(value, numbers.Integral) else float).tolist()
    lines = tomli_w.dumps({key: value}, indent=0).replace("\t", "\\t")
    return lines.replace(",\n]", "]").replace(",\n", ", ").replace("\n", "")
