"""`rtdaq check` and `rtdaq safe`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from rtdaq.cli.options import ConfigFile, Overrides, Profiles
from rtdaq.cli.output import printable, warn
from rtdaq.errors import InputError, RtdaqError
from rtdaq.messages import counted


def check(
    config: ConfigFile = None,
    profile: Profiles = None,
    overrides: Overrides = None,
    strict: Annotated[bool, typer.Option("--strict", help="Exit with 1 if a device does not answer.")] = False,
) -> None:
    """Validate a config and probe its devices, without transmitting."""
    from rtdaq.config import load_config
    from rtdaq.drivers.ni.probe import probe
    from rtdaq.drivers.serial_port import check_source
    from rtdaq.plausibility import questions, with_unit

    try:
        settings = load_config(config, profile or (), overrides or ())
    except InputError as error:
        raise InputError(with_unit(str(error))) from None
    asked = questions(settings)
    if any(question.impossible for question in asked):
        raise InputError("\n".join(f"{config or '--set'}: {question.text}" for question in asked))
    probes: dict[str, Callable[[], list[str]]] = {}
    for name, instrument in settings.instruments.items():
        instrument.stage()  # It reads the calibration files.
        if (acquisition := instrument.acquisition()).has_boards:
            probes[name] = partial(probe, acquisition, instrument.pps)
    for name, (source, baud) in settings.ports().items():
        check_source(name, source)
        probes[name] = partial(_probe_port, source, baud)
    texts = [question.text for question in asked]
    if config and config.is_file() and _is_empty(config):  # A pipe cannot be read again.
        print(printable(f"{config} is empty."))
        texts.append(
            f"{config} is empty, so {', '.join(settings.instruments)} would run with the default wiring and sizes. "
            "Is it the right file? `rtdaq init PROFILE` prints one to edit"
        )
    else:
        but = f", but see {counted(len(texts), 'question')}" if texts else ""
        print(printable(f"{config or 'The default config'} is valid{but}."))
    for text in texts:
        warn(f"warning: {text}")
    missing = []
    for name, look in probes.items():
        try:
            lines = look()
        except RtdaqError as error:
            if isinstance(error, InputError):
                raise  # The boards answered, and the config asks for what they do not have.
            lines = [f"NOT READY: {error}"]
            missing.append(name)
        print("\n".join(printable(f"{name}: {line}") for line in lines))
    if missing and strict:
        raise RtdaqError(f"not ready: {', '.join(missing)}")


def _is_empty(config: Path) -> bool:
    """It neither names an instrument nor sets anything."""
    from rtdaq.files.schema import read_toml
    from rtdaq.instruments.profile import profile_names

    def sets(value: object) -> bool:
        return any(map(sets, value.values())) if isinstance(value, dict) else True

    tables = {key.strip().casefold(): value for key, value in read_toml(config).items()}
    tables.pop("version", None)
    return not sets(tables) and not tables.keys() & profile_names()


def _probe_port(source: str, baud: int) -> list[str]:
    from rtdaq.drivers.serial_port import probe_port

    if troubles := probe_port(source, baud):
        raise RtdaqError("; ".join(troubles))
    return [f"{source} opens; `rtdaq gps PORT` shows what a receiver sends"]


def safe(
    config: ConfigFile = None,
    profile: Profiles = None,
    overrides: Overrides = None,
    unless_running: Annotated[
        bool, typer.Option("--unless-running", help="Leave alone the boards that a running daemon holds.")
    ] = False,
) -> None:
    """Set the transmitter's outputs to zero and disable its amplifier, whatever the daemon is doing."""
    from rtdaq.config import load_config
    from rtdaq.daemon.boards import claim_boards
    from rtdaq.drivers.ni.safe import make_safe

    instruments = load_config(config, profile or (), overrides or ()).instruments
    failures = []
    for name, instrument in instruments.items():
        acquisition = instrument.acquisition()
        try:
            if acquisition.drive:
                with claim_boards([acquisition] if unless_running else []):
                    make_safe(acquisition)
            print(f"{name}: {'the output is at zero' if acquisition.drive else 'has no transmitter'}")
        except RtdaqError as error:
            failures.append(f"{name}: NOT made safe: {error}")
    if failures:
        raise RtdaqError("\n".join(failures))
