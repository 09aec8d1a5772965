"""`rtdaq export`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from rtdaq.cli import office
from rtdaq.cli.options import Overrides
from rtdaq.cli.output import JsonFlag, warn
from rtdaq.errors import InputError


class Format(StrEnum):
    su = "su"
    xyz = "xyz"
    csv = "csv"
    geojson = "geojson"


def export(
    folders: office.RunFolders,
    kind: Annotated[
        Format,
        typer.Option(
            "--format",
            case_sensitive=False,
            help="`su`: waveforms. `xyz`: readings for Geosoft. `csv`: readings, dig list, log. `geojson`: dig list.",
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="OUT", help="The folder for the files.")],
    name: Annotated[
        str | None, typer.Option("--name", metavar="NAME", help="For the files' names. Default: the run's.")
    ] = None,
    origin: Annotated[
        str | None, typer.Option(metavar="E,N", help="What SU positions count from, in whole grid units.")
    ] = None,
    level: office.Level = office.Levelling.none,
    block_m: office.Block = None,
    lag_s: office.Lag = None,
    overrides: Overrides = None,
    force: office.Force = False,
    jobs: office.Jobs = 1,
    cluster: office.Cluster = None,
    as_json: JsonFlag = False,
) -> None:
    """Write the readings, waveforms or dig list of a recording or a site as files for other programs."""
    from rtdaq.office.export import Export
    from rtdaq.office.text import file_part

    if name is not None and not file_part(name):
        raise InputError("--name needs at least one letter or digit")
    if origin is not None and kind != Format.su:
        raise InputError("--origin goes with --format su; the other formats hold whole coordinates")
    hindsight = office.hindsight(overrides, level, block_m, lag_s)
    folder, site_folder = output.expanduser().absolute(), office.site_among(folders)
    if site_folder and kind in (Format.csv, Format.geojson):
        from rtdaq.office.site_export import SiteExport

        office.refuse_hindsight(hindsight)
        whole = SiteExport("csv" if kind == Format.csv else "geojson", folder, name and file_part(name), force)
        office.run_job(whole, [site_folder], 1, None, as_json)
        return
    if site_folder:
        from rtdaq.office.site_records import recordings_of

        folders = recordings_of(site_folder, warn)
    runs = office.distinct_runs(folders)
    job = Export(kind.value, folder, hindsight, name and file_part(name), len(runs) > 1, _origin(origin), force)
    office.exit_on_errors(office.run_job(job, runs, jobs, cluster, as_json))


def _origin(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    try:
        easting, northing = map(int, text.split(","))
        if max(abs(easting), abs(northing)) < 10**9:
            return easting, northing
    except ValueError:
        pass
    raise InputError(
        f"--origin takes an easting and a northing in whole metres or feet, as in 752000,3643000, not {text[:40]!r}"
    )
