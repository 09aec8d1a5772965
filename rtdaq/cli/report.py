"""`rtdaq report`."""

from pathlib import Path
from typing import Annotated

import typer

from rtdaq.cli import office
from rtdaq.cli.options import Overrides, positive
from rtdaq.cli.output import JsonFlag, printable
from rtdaq.errors import InputError


def report(
    folders: office.RunFolders,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The HTML file.")],
    items: Annotated[
        Path | None,
        typer.Option(metavar="CSV", help="Known items or blind seeds: `easting`, `northing`; `name`, `depth`."),
    ] = None,
    item: office.DepthItem = None,
    library: office.DepthLibrary = None,
    needed_m: Annotated[
        float | None,
        typer.Option("--depth", metavar="M", callback=positive, help="Fail a site that was not looked at this deep."),
    ] = None,
    no_depth: Annotated[bool, typer.Option("--no-depth", help="Leave out a site's map of depths.")] = False,
    level: office.Level = office.Levelling.none,
    block_m: office.Block = None,
    lag_s: office.Lag = None,
    overrides: Overrides = None,
    force: office.Force = False,
    jobs: office.Jobs = 1,
    cluster: office.Cluster = None,
    as_json: JsonFlag = False,
) -> None:
    """Judge runs or a site against the limits, in one HTML file with maps. A survey that fails still exits with 0."""
    from rtdaq.office.batch import Job
    from rtdaq.office.report.page import Report, whole_page
    from rtdaq.office.staging import staging
    from rtdaq.site.known_items import read_items, unit_of

    path = output.expanduser().absolute()
    if path.is_dir():
        raise InputError(f"{output} is a folder; give the report's own name, such as {output / 'report.html'}")
    hindsight = office.hindsight(overrides, level, block_m, lag_s)
    job: Job
    for_depth = (item, library, needed_m) != (None, None, None)
    if site_folder := office.site_among(folders):
        from rtdaq.office.report.site_page import SiteReport
        from rtdaq.site.depth_item import DEFAULT_ITEM
        from rtdaq.site.seeds import keep_off_cart

        office.refuse_hindsight(hindsight, ("qc.test_tolerance", "qc.test_offset_m"))
        if no_depth and for_depth:
            raise InputError("--no-depth does not go with --item, --library or --depth")
        if items:
            keep_off_cart(path, site_folder)
        name = None if no_depth else DEFAULT_ITEM if item is None else item
        job, runs = SiteReport(hindsight.overrides, items, name, library, needed_m, jobs, cluster), [site_folder]
        cluster = None  # The job hands out the site's runs itself.
    elif for_depth:
        raise InputError("--item, --library and --depth need a site's folder; a list of known items goes with --items")
    else:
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
