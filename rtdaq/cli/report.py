"""`rtdaq report`."""

from pathlib import Path
from typing import Annotated

import typer

from rtdaq.cli import office
from rtdaq.cli.options import Overrides
from rtdaq.cli.output import JsonFlag, printable
from rtdaq.errors import InputError


def report(
    folders: office.RunFolders,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The HTML file.")],
    items: Annotated[
        Path | None,
        typer.Option(metavar="CSV", help="Known items to score against: `easting`, `northing`; `name`, `depth`."),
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
    """Judge a survey against its limits, in one HTML file with maps. A survey that fails still exits with 0."""
    from rtdaq.office.report.known_items import read_items, unit_of
    from rtdaq.office.report.page import Report, whole_page
    from rtdaq.office.staging import staging

    path = output.expanduser().absolute()
    if path.is_dir():
        raise InputError(f"{output} is a folder; give the report's own name, such as {output / 'report.html'}")
    hindsight = office.hindsight(overrides, level, block_m, lag_s)
    job = Report(hindsight, tuple(read_items(items)), unit_of(items)) if items else Report(hindsight)
    runs = office.distinct_runs(folders)
    with staging(path.parent, force) as out:
        out.refuse_existing([path.name])
        outcomes = office.run_job(job, runs, jobs, cluster, as_json)
        if made := any(outcome.html for outcome in outcomes):
            out.path(path.name).write_text(whole_page(outcomes), encoding="utf-8")
            out.publish()
    if made and not as_json:
        print(printable(f"Wrote {output}"))
    office.exit_on_errors(outcomes)
