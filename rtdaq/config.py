"""The whole configuration: defaults, then a file, then `--set`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import msgspec

from rtdaq.errors import InputError
from rtdaq.files.schema import Place, Section, Typed, build, known_items, read_toml, versioned
from rtdaq.instruments.profile import Profile, default_profile, profile_names
from rtdaq.publish.settings import ControlSettings, PublishSettings
from rtdaq.qc.settings import QcSettings
from rtdaq.record.settings import RecordSettings
from rtdaq.timing.settings import GpsSettings, PoseSettings

VERSION = 1
DEFAULT_PROFILE = "alltem"


@dataclass(frozen=True)
class Config:
    instruments: Mapping[str, Profile]
    gps: GpsSettings = GpsSettings()  # noqa: RUF009 (sections are frozen)
    pose: PoseSettings = PoseSettings()  # noqa: RUF009
    qc: QcSettings = QcSettings()  # noqa: RUF009
    record: RecordSettings = RecordSettings()  # noqa: RUF009
    publish: PublishSettings = PublishSettings()  # noqa: RUF009
    control: ControlSettings = ControlSettings()  # noqa: RUF009

    def sections(self) -> dict[str, Section]:
        """Each top-level table, by its name in a file."""
        return {**{name: getattr(self, name) for name in _COMMON}, **self.instruments}

    def ports(self) -> dict[str, tuple[str, int]]:
        """The path and baud rate of every serial port in use, by the name that its events carry."""
        ports = {"gps": (self.gps.port, self.gps.baud)}
        for name, profile in self.instruments.items():
            ports |= {f"{name}.{table}".rstrip("."): port for table, port in profile.ports().items()}
        return {name: port for name, port in ports.items() if port[0]}

    def to_dict(self) -> dict[str, Any]:
        """Every setting as JSON's types, so that a recording does not depend on a later release's defaults."""
        plain: dict[str, Any] = msgspec.json.decode(msgspec.json.encode({"version": VERSION, **self.sections()}))
        return plain

    def merged(self, tables: Mapping[str, Any], place: Place) -> "Config":
        current = self.sections()
        for name, table in known_items(tables, [*_COMMON, *profile_names()], place).items():
            if name not in current:
                raise (place / name).error(f"that instrument is not in use here, only {', '.join(self.instruments)}")
            current[name] = build(type(current[name]), table, place / name, current[name])
        changed: dict[str, Any] = {name: current.pop(name) for name in _COMMON}
        changed["instruments"] = current
        return replace(self, **changed)

    def overridden(self, assignments: Sequence[str]) -> "Config":
        """With each KEY=VALUE applied. They are checked together, and the last for a key wins."""
        tables: dict[str, Any] = {}
        for assignment in assignments:
            key, equals, value = assignment.partition("=")
            *parents, leaf = key.strip().casefold().split(".")
            if not equals or not leaf:
                raise InputError(f"--set takes KEY=VALUE, such as gps.baud=9600, not {assignment!r}")
            if not parents and (owners := [n for n, s in self.sections().items() if leaf in s.__struct_fields__]):
                raise InputError(f"--set: {leaf}: unknown key; did you mean '{owners[-1]}.{leaf}'?")
            table = tables
            for parent in parents:
                table = table.setdefault(parent, {})
                if not isinstance(table, dict):
                    raise InputError(f"--set: {parent} is given both as a value and as a table")
            table[leaf] = Typed(value)
        return self.merged(tables, Place("--set"))


_COMMON = [field.name for field in fields(Config) if field.name != "instruments"]


def load_config(path: Path | None = None, profiles: Sequence[str] = (), overrides: Sequence[str] = ()) -> Config:
    """The instruments are those in `profiles` (names, or lists with commas), or else those with a table in the file."""
    tables, place = (read_toml(path), Place(str(path), path.parent)) if path else ({}, Place(""))
    return config_from_tables(tables, place, profiles).overridden(overrides)


def config_from_tables(tables: Mapping[str, Any], place: Place, profiles: Sequence[str] = ()) -> Config:
    tables = versioned(tables, place, "config", VERSION, required=False)
    tables = known_items(tables, [*_COMMON, *profile_names()], place)
    in_file = [name for name in tables if name not in _COMMON]
    chosen = (
        [name.strip().casefold() for names in profiles for name in names.split(",")] or in_file or [DEFAULT_PROFILE]
    )
    # The tables of instruments that sit this run out are checked all the same.
    whole = Config({name: default_profile(name) for name in (*chosen, *in_file)}).merged(tables, place)
    return replace(whole, instruments={name: whole.instruments[name] for name in chosen})
