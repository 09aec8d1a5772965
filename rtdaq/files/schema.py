"""TOML to typed settings, with errors that name the file, the key and what is allowed.

A setting is declared once, as `name: Annotated[float, Meta(gt=0, description="...")] = 1.0` in a `Section`.
Validation, `rtdaq init` and the reference page all read that declaration.
"""

import math
import re
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin

import msgspec
from msgspec import inspect, structs

from rtdaq.errors import InputError, suggest
from rtdaq.files.repair import repaired
from rtdaq.files.text import NOT_UNICODE, UNREADABLE, read_text

TOML_LIMIT_BYTES = 4 * 2**20

_NOT_TEXT = re.compile("[\ud800-\udfff]")  # What Python makes of stray bytes on the command line.

S = TypeVar("S", bound="Section")


class Section(msgspec.Struct, frozen=True):
    """A TOML table. A rule that spans several keys goes in `__post_init__`, and raises ValueError naming them."""


class Attachment(msgspec.Struct, frozen=True):
    """A setting that names a file. Its text travels with the config, so that every recording embeds it."""

    path: str = ""
    text: str = ""


class Typed(str):
    """A value typed on the command line: TOML, except that text needs no quotes and a list no brackets."""

    def as_kind(self, kind: Any) -> Any:
        text = str(self)
        if kind in (str, Attachment) and not text.startswith(('"', "'")):
            return text
        if get_origin(kind) is Union and "," in text:  # A number, or one for each sensor.
            kind = bare(get_args(kind)[-1])
        if get_origin(kind) is tuple and not text.lstrip().startswith("["):
            return [Typed(item.strip()).as_kind(bare(get_args(kind)[0])) for item in text.split(",") if item.strip()]
        with suppress(InputError):
            return parse_toml(f"value = {text}", "")["value"]
        return text


@dataclass(frozen=True)
class Place:
    """Where a value came from."""

    source: str
    folder: Path = Path()  # What a relative path in the value is relative to.
    keys: tuple[str, ...] = ()

    def __truediv__(self, key: str) -> "Place":
        return Place(self.source, self.folder, (*self.keys, key))

    def error(self, problem: str) -> InputError:
        return InputError(": ".join(filter(None, (self.source, ".".join(self.keys), problem))))


def read_toml(path: Path) -> dict[str, Any]:
    return parse_toml(read_text(path, TOML_LIMIT_BYTES, mark_unreadable=True), str(path))


def parse_toml(text: str, source: str) -> dict[str, Any]:
    try:
        try:
            tables = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            tables = tomllib.loads(repaired(text))
    except RecursionError:
        raise InputError(f"{source}: values are nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{source}: not valid TOML: {error}") from None
    if UNREADABLE in text and UNREADABLE in str(tables):
        lines = [line for line, code in enumerate(text.split("\n"), 1) if UNREADABLE in code.partition(" #")[0]]
        raise InputError(f"{source}, line {lines[-1] if lines else 1}: {NOT_UNICODE}")
    return tables


def versioned(
    tables: Mapping[str, Any], place: Place, what: str, newest: int, *, required: bool = True
) -> dict[str, Any]:
    """The tables without their `version`, once that is known to be one that this release reads."""
    versions = [value for key, value in tables.items() if key.strip().casefold() == "version"]
    if required and not versions:
        raise (place / "version").error(f"is missing; is this a {what} file?")
    for version in versions:
        if str(version).strip().removesuffix(".0") not in map(str, range(1, newest + 1)):
            raise (place / "version").error(
                f"is {_shown(version)}, and this rtdaq reads {what} format {newest} at most"
            )
    return {key: value for key, value in tables.items() if key.strip().casefold() != "version"}


def build(kind: type[S], table: Any, place: Place, base: S | None = None) -> S:
    """A `kind` from `table`. What the table leaves out comes from `base`, or else from the defaults."""
    fields = {field.name: field for field in structs.fields(kind)}
    values = {} if base is None else structs.asdict(base)
    for name, value in known_items(table, fields, place).items():
        field = fields[name]
        values[name] = _value(field.type, value, place / name, values.get(name, _default(field)))
    for field in fields.values():
        if field.required and field.name not in values:
            raise (place / field.name).error(f"is missing; it must be {allowed(field.type)}")
    try:
        return kind(**values)
    except ValueError as error:
        raise place.error(str(error)) from None


def known_items(table: Any, names: Iterable[str], place: Place) -> dict[str, Any]:
    """The table with its keys spelt as in `names`. Letter case does not matter; an unknown key is an error."""
    if not isinstance(table, Mapping):
        raise place.error(f"must be a table, not {_shown(table)}")
    spellings = {name.casefold(): name for name in names}
    items: dict[str, Any] = {}
    for key, value in table.items():
        name = spellings.get(key.strip().casefold())
        if name is None:
            raise (place / key[:100]).error(f"unknown key; {suggest(key, spellings.values())}")
        if name in items:
            raise (place / key).error("is given twice")
        items[name] = value
    return items


def bare(annotation: Any) -> Any:
    """The type without its `Meta`."""
    return get_args(annotation)[0] if get_origin(annotation) is Annotated else annotation


def allowed(annotation: Any) -> str:
    """What a setting of this type may be, in words."""
    return "a file name" if bare(annotation) is Attachment else _allowed(inspect.type_info(annotation))


def _default(field: structs.FieldInfo) -> Any:
    if field.required:
        return None
    return field.default if field.default_factory is msgspec.NODEFAULT else field.default_factory()


def _is_section(kind: Any) -> bool:
    return get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, Section)


def _value(annotation: Any, value: Any, place: Place, current: Any) -> Any:
    kind = bare(annotation)
    arguments = get_args(kind)
    if isinstance(value, Typed):
        value = value.as_kind(kind)
    if isinstance(value, str) and _NOT_TEXT.search(value):
        raise place.error(f"{_shown(value)} is not UTF-8, so a recording could not hold it")
    if _is_section(kind):
        return build(kind, value, place, current)
    if kind is Attachment and isinstance(value, str):
        return _attachment(value, place)
    if get_origin(kind) is dict and isinstance(value, Mapping):
        # A table that has default entries, such as a wiring list, takes those keys only.
        items = known_items(value, current, place) if current else value
        merged = dict(current or {})
        for key, item in items.items():
            merged[key] = _value(arguments[1], item, place / key, merged.get(key))
        return merged
    if get_origin(kind) is tuple and _is_section(arguments[0]) and isinstance(value, list | tuple):
        value = [build(arguments[0], item, place / str(number)) for number, item in enumerate(value, 1)]
    for candidate in (value, _unquoted(value)):
        try:
            converted = msgspec.convert(candidate, annotation)
        except msgspec.ValidationError:
            continue
        if _finite(converted):
            return converted
    raise place.error(f"must be {allowed(annotation)}, not {_shown(value)}")


def _unquoted(value: Any) -> Any:
    """A second reading, for a value that does not fit as written: "Fixed" as "fixed", "9600" and 9600.0 as 9600."""
    if isinstance(value, list):
        return [_unquoted(item) for item in value]
    if isinstance(value, str):
        value = value.strip().casefold()
        with suppress(ValueError, RecursionError):
            value = tomllib.loads(f"value = {value}")["value"]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _attachment(name: str, place: Place) -> Attachment:
    if not name:
        return Attachment()
    path = place.folder / Path(name).expanduser()
    try:
        return Attachment(name, read_text(path, TOML_LIMIT_BYTES, mark_unreadable=True))
    except InputError as error:
        raise place.error(str(error)) from None


def _finite(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return all(_finite(item) for item in value)
    return not isinstance(value, float) or math.isfinite(value)


def _shown(value: Any) -> str:
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def _allowed(info: inspect.Type) -> str:
    match info:
        case inspect.Metadata():
            return _allowed(info.type)
        case inspect.BoolType():
            return "true or false"
        case inspect.IntType() | inspect.FloatType():
            bounds = (("above", info.gt), ("at least", info.ge), ("below", info.lt), ("at most", info.le))
            limits = " and ".join(f"{word} {bound:.10g}" for word, bound in bounds if bound is not None)
            noun = "a whole number" if isinstance(info, inspect.IntType) else "a number"
            return f"{noun} that is {limits}" if limits else noun
        case inspect.StrType():
            return f"text that matches {info.pattern}" if info.pattern else "text"
        case inspect.LiteralType():
            return "one of " + ", ".join(f'"{v}"' if isinstance(v, str) else str(v) for v in info.values)
        case inspect.TupleType():
            return f"a list of {len(info.item_types)} values, each {_allowed(info.item_types[0])}"
        case inspect.CollectionType():
            most = f"at most {info.max_length} " if info.max_length else ""
            return f"a list of {most}values, each {_allowed(info.item_type)}"
        case inspect.UnionType():
            return " or ".join(_allowed(part) for part in info.types if not isinstance(part, inspect.NoneType))
        case inspect.DateTimeType():
            return "a date and time such as 2026-05-01T09:30:00Z"
        case _:
            return "a table"
