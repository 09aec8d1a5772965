"""Which of a file's columns are which of an instrument's inputs."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

from rtdaq.errors import InputError, suggest
from rtdaq.record.imports.columns import Column


def holds_volts(path: Path) -> bool:
    """Whether the file is an .npz or TDMS. Anything else may be a survey."""
    return file_tag(path) in (b"PK\x03\x04", b"PK\x05\x06", b"TDSm")


def file_tag(path: Path) -> bytes:
    """The first four bytes, which name the format."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file")
        with path.open("rb") as file:
            return file.read(4)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def parse_map(entries: Sequence[str], *, may_omit: bool = False) -> dict[str, str]:
    """From each INPUT=CHANNEL, the file's name for that input. With `may_omit`, an empty one leaves it unread."""
    mapping: dict[str, str] = {}
    for entry in entries:
        name, equals, channel = (part.strip() for part in entry.partition("="))
        if not (name and equals and (channel or may_omit)):
            raise InputError(f"--map takes INPUT=CHANNEL, such as current=Dev1/ai7, not {entry[:100]!r}")
        if mapping.setdefault(name, channel) != channel:
            raise InputError(f"--map gives {name} twice")
    return mapping


def match_inputs(columns: Sequence[Column], inputs: Sequence[str], mapping: Mapping[str, str]) -> dict[str, Column]:
    """In the order of `inputs`. One that the map leaves out takes the column of its own name, if there is one."""
    by_name = {column.name: column for column in columns}
    chosen: dict[str, str] = {}
    for key, channel in mapping.items():
        name, found = _spelling(key, inputs), _spelling(channel, by_name)
        if name is None:
            raise InputError(f"--map: the profile has no input '{key}'; {suggest(key, inputs)}")
        if found is None:
            raise InputError(f"--map: the file has no channel '{channel}'; {suggest(channel, by_name)}")
        if name in chosen or found in chosen.values():
            raise InputError(f"--map gives {name if name in chosen else found} twice")
        chosen[name] = found
    for name in inputs:
        if name not in chosen and (found := _spelling(name, by_name.keys() - chosen.values())):
            chosen[name] = found
    return {name: by_name[chosen[name]] for name in inputs if name in chosen}


def common_length(chosen: Mapping[str, Column], source: str) -> int:
    for column in chosen.values():
        if column.problem:
            raise InputError(f"{source}: {column.name} {column.problem}")
    if not any(column.cut_off for column in chosen.values()):
        agreed(chosen, lambda column: column.samples, "numbers of samples", source)
    samples = min((column.samples for column in chosen.values()), default=0)
    if not samples:
        raise InputError(f"{source} holds no samples")
    return samples


def agreed(chosen: Mapping[str, Column], value_of: Callable[[Column], float | None], what: str, source: str) -> None:
    """Refuse columns that state different values."""
    groups: dict[float, list[str]] = {}
    for column in chosen.values():
        if (value := value_of(column)) is not None:
            groups.setdefault(value, []).append(column.name)
    if len(groups) > 1:
        each = "; ".join(f"{value:,} in {listed(names)}" for value, names in list(groups.items())[:10])
        raise InputError(f"{source}: the channels have unequal {what}: {each}")


def listed(names: Iterable[str]) -> str:
    shown = [name[:60] for name in names]
    return ", ".join(shown[:40]) + (f" and {len(shown) - 40} more" if len(shown) > 40 else "")


def _spelling(name: str, known: Iterable[str]) -> str | None:
    """Letter case and spacing count only where they tell two names apart."""
    alike = sorted(each for each in known if each.casefold().split() == name.casefold().split())
    if name in alike:
        return name
    if len(alike) > 1:
        raise InputError(f"'{name}' could be any of {listed(alike)}; choose one with --map")
    return alike[0] if alike else None
