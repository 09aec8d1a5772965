"""`rtdaq import`."""

import gc
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtdaq.cli.options import Overrides
from rtdaq.cli.output import printable, progress_bar, warn
from rtdaq.errors import InputError

if TYPE_CHECKING:
    from rtdaq.record.imports.survey_import import SurveyRequest

_SURVEY_PROFILE = "magnetometer"


def import_samples(
    samples: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            help="A magnetometer survey (G-858, MagArrow, MagDrone, Geosoft XYZ, or a table such as x,y,field); "
            "or volts, as an .npz with one array per channel or as TDMS.",
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The run gets a folder in here.")],
    profile: Annotated[
        str | None,
        typer.Option(
            metavar="P", help="The instrument. Default: magnetometer for a survey; else the one in --config, or alltem."
        ),
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="UTC", help="The first sample's time, ISO 8601. A file may state its own.")
    ] = None,
    nmea: Annotated[Path | None, typer.Option(metavar="LOG", help="The receiver's log, to place volts.")] = None,
    base: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A survey's base station: G-856, G-857, G-858, or a table of time, field."),
    ] = None,
    base_offset: Annotated[
        float, typer.Option(metavar="HOURS", help="How far the base station's clock is ahead of the survey's.")
    ] = 0.0,
    mapping: Annotated[
        list[str] | None,
        typer.Option("--map", metavar="INPUT=CHANNEL", help="The file's name for an input, or for a survey's column."),
    ] = None,
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="A TOML config, as from `rtdaq init`.")] = None,
    overrides: Overrides = None,
) -> None:
    """Make a recording from a survey file, or from other software's samples."""
    from rtdaq.config import load_config
    from rtdaq.record.imports.importer import Request, import_file
    from rtdaq.record.imports.selection import holds_volts, parse_map
    from rtdaq.record.imports.start import parse_start, shown

    is_survey = not holds_volts(samples)
    start_ns, names = None if start is None else parse_start(start), parse_map(mapping or (), may_omit=is_survey)
    if not abs(base_offset) < 1e6 or (base_offset and not base):
        raise InputError("--base-offset takes a number of hours, and goes with --base")
    if is_survey:
        from rtdaq.record.imports.survey_import import SurveyRequest

        if nmea:
            raise InputError(f"--nmea places volts, and {samples} is neither an .npz nor a TDMS file")
        given = _given_keys(config, overrides or ())
        request = SurveyRequest(samples, output, names, given, start_ns, base, base_offset)
        _import_survey(request, config, profile or _SURVEY_PROFILE, overrides or ())
        return
    settings = load_config(config, [profile] if profile else [], overrides or ())
    if base or _SURVEY_PROFILE in settings.instruments:
        raise InputError(f"{samples} holds volts, and {'--base' if base else _SURVEY_PROFILE} is for survey files")
    done = import_file(Request(samples, output, start_ns, nmea, names), settings, warn)
    armed = done.armed
    print(
        printable(
            f"Imported {len(armed.channels)} channels of {done.samples:,} samples at {armed.rate_hz:g} S/s into "
            f"{done.folder}, starting at {shown(done.start_ns)} ({'by the pulses' if done.refined else 'as stated'})"
        )
    )


def _given_keys(config: Path | None, overrides: Sequence[str]) -> set[str]:
    """So that a setting which the user gave its default value draws no warning."""
    from rtdaq.files.schema import read_toml

    tables = read_toml(config) if config else {}
    keys = [f"{name}.{key}" for name, table in tables.items() if isinstance(table, dict) for key in table]
    return {key.partition("=")[0].replace(" ", "").casefold() for key in (*keys, *overrides)}


def _import_survey(request: "SurveyRequest", config: Path | None, profile: str, overrides: Sequence[str]) -> None:
    from rtdaq.config import load_config
    from rtdaq.messages import counted
    from rtdaq.record.imports.survey_import import import_survey
    from rtdaq.targets import counted_targets

    settings = load_config(config, [profile], overrides)
    gc.freeze()  # Otherwise each full collection goes through every imported module's objects again.
    with progress_bar() as progress:
        done = import_survey(request, settings, warn, progress)
    survey = done.survey
    skipped = f", and skipped {counted(survey.skipped, 'damaged line')}" if survey.skipped else ""
    lines = [
        f"Imported {counted(len(survey), 'reading')} of {counted(survey.fields_nt.shape[1], 'sensor')} "
        f"({survey.form}) into {done.folder}{skipped}",
        *(f"  {text}" for text in done.corrections),
        f"Found {counted_targets(done.targets)}; `rtdaq report` maps them, and `rtdaq export` writes the dig list",
    ]
    print("\n".join(map(printable, lines)))
