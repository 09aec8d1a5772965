"""`rtdaq site`: making a site, adding runs to it, its dig list, and dig results."""

from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtdaq.cli import office
from rtdaq.cli.output import JsonFlag, print_json, printable, progress_bar, warn
from rtdaq.errors import InputError
from rtdaq.messages import Message, counted

if TYPE_CHECKING:
    from rtdaq.office.batch import Outcome, Progress
    from rtdaq.site.site import Site

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The site's folder.")]
TargetId = Annotated[str, typer.Argument(metavar="ID", help="A target's id, such as T3-17.")]
KeepOuts = Annotated[
    list[Path] | None, typer.Option("--keep-out", metavar="FILE", help="Ground that is not to be searched. Repeatable.")
]
_BOUNDARY_HELP = "GeoJSON, or a CSV of corners. With the extra `office`: KML, a shapefile or a GeoPackage."


def site_init(
    folder: Folder,
    boundary: Annotated[Path | None, typer.Option(metavar="FILE", help=_BOUNDARY_HELP)] = None,
    keep_outs: KeepOuts = None,
    epsg: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="The grid. Default: the boundary's, or the first run's.")
    ] = None,
) -> None:
    """Make a new site."""
    from rtdaq.site.boundary_files import read_boundary
    from rtdaq.site.site import Site
    from rtdaq.timing.projection import check_grid

    try:
        check_grid("--epsg", epsg or 0)
    except ValueError as error:
        raise InputError(str(error)) from None
    if keep_outs and not boundary:
        raise InputError("--keep-out needs a --boundary around it")
    with Site.create(folder, epsg, read_boundary(boundary, epsg, keep_outs or ()) if boundary else None) as site:
        print(printable(f"Made the site {folder}, {_ground(site)}"))


def site_boundary(
    folder: Folder,
    file: Annotated[Path, typer.Argument(metavar="FILE", help=_BOUNDARY_HELP)],
    keep_outs: KeepOuts = None,
) -> None:
    """Give a site its boundary and keep-outs, in place of those that it has."""
    from rtdaq.site.boundary_files import read_boundary
    from rtdaq.site.site import Site

    with Site(folder) as site:
        site.set_boundary(read_boundary(file, site.epsg, keep_outs or ()))
        print(printable(f"The site {folder} is {_ground(site)}"))


def site_add(
    folder: Folder,
    runs: Annotated[list[Path], typer.Argument(metavar="RUN", help="Each a run's folder, or a folder of runs.")],
    jobs: office.Jobs = 1,
    cluster: office.Cluster = None,
    as_json: JsonFlag = False,
) -> None:
    """Take recorded runs into a site. Adding one twice changes nothing."""
    from rtdaq.record.folders import find_runs
    from rtdaq.site.adding import add_runs
    from rtdaq.site.site import Site

    with Site(folder) as site:
        if file := next((path for path in runs if path.is_file()), None):
            raise InputError(f"{file} is a file. Name a whole run's folder; `rtdaq import` makes one of a survey file")
        found = office.distinct_runs([run for path in runs for run in find_runs(path.expanduser())])
        _work(lambda progress: add_runs(site, found, jobs, cluster, progress), len(found), as_json)


def site_rebuild(
    folder: Folder, jobs: office.Jobs = 1, cluster: office.Cluster = None, as_json: JsonFlag = False
) -> None:
    """Work a site out afresh from its runs' recordings. Ids, and all that people entered, stay."""
    from rtdaq.site.adding import rebuild
    from rtdaq.site.site import Site

    with Site(folder) as site:
        _work(lambda progress: rebuild(site, jobs, cluster, progress), len(site.runs()), as_json)


def site_targets(folder: Folder, as_json: JsonFlag = False) -> None:
    """Print the site's dig list, in the order in which to dig."""
    from rtdaq.site.site import Site
    from rtdaq.targets import counted_targets, dig_order

    with Site(folder) as site, site.reading():
        targets = sorted(site.targets(), key=dig_order)
        for text in _warnings(site):
            warn(text)
    if as_json:
        for target in targets:
            print_json(target)
        return
    if targets:
        print(f"{'id':<10}{'easting_m':>13}{'northing_m':>14}{'depth_m':>9}{'priority':>10}  remarks")
    for target in targets:
        depth, priority = (_figure(target.get(key)) for key in ("depth", "priority"))
        place = f"{target['easting']:13.2f}{target['northing']:14.2f}"
        print(printable(f"{target['id']:<10}{place}{depth:>9}{priority:>10}  {_remarks(target)}".rstrip()))
    print(counted_targets(targets))


def site_status(folder: Folder, as_json: JsonFlag = False) -> None:
    """Sum a site up: its runs, its coverage, its targets and its digs."""
    from rtdaq.site.database import VERSION
    from rtdaq.site.site import Site
    from rtdaq.targets import counted_targets, is_unresolved

    with Site(folder) as site, site.reading():
        targets, coverage, runs, ground = site.targets(), site.coverage(), site.runs(), _ground(site)
        gaps, anomalies = coverage.gaps(), Counter(target["anomaly"] for target in targets if target["dig"])
        status: dict[str, Any] = {
            "format": VERSION,
            "epsg": site.epsg,
            "runs": len(runs),
            "live": site.has_daemon(),
            "area_m2": coverage.boundary.ground.area if coverage.boundary else None,
            "covered_m2": coverage.covered_m2(),
            "covered_share": coverage.covered_share,
            "covered": coverage.is_covered,
            "gaps": len(gaps),
            "gaps_m2": sum(gap.area_m2 for gap in gaps),
            "targets": len(targets),
            "unresolved": sum(map(is_unresolved, targets)),
            "dug": anomalies.total(),
            "gone": anomalies["gone"],
            "remains": anomalies["remains"],
            "unchecked": anomalies[None],
            "warnings": _warnings(site),
        }
    if as_json:
        print_json(status)
        return
    # Rounded down, so that a site with a gap never reads as 100%.
    share = f", {status['covered_share'] * 1000 // 1 / 10:.1f}% of the ground" if coverage.boundary else ""
    print(printable(f"Site      {folder}, {ground}"))
    print(f"Runs      {len(runs):,}" + ", and a daemon is adding to it" * status["live"])
    left = f"{counted(len(gaps), 'gap')} of {status['gaps_m2']:,.1f} m²"
    print(f"Covered   {status['covered_m2']:,.1f} m²{share}, with {left}")
    print(f"Targets   {counted_targets(targets)}")
    print(
        "Dug       {dug:,}: anomaly gone at {gone:,}, remains at {remains:,}, not checked at {unchecked:,}".format(
            **status
        )
    )
    for text in status["warnings"]:
        warn(text)


def site_history(folder: Folder, target_id: TargetId, as_json: JsonFlag = False) -> None:
    """Show what each run made of a target, and what was dug there."""
    from rtdaq.office.text import iso_time
    from rtdaq.site.digs import history
    from rtdaq.site.site import Site

    with Site(folder) as site:
        entries = history(site, target_id)
    for entry in entries:
        if as_json:
            print_json(entry)
            continue
        if entry["event"] == "dug":
            said = _found(entry) + " (undone)" * bool(entry["undone_ns"])
        elif entry["event"] == "withdrawn":
            said = " into ".join(filter(None, (entry["reason"], entry["merged_into"]))) + f", by run {entry['run']}"
        else:
            place = f"{entry['easting']:.2f}, {entry['northing']:.2f}"
            said = f"at {place}, depth {_figure(entry['depth'])}, by run {entry['run']}"
        print(printable(f"{iso_time(entry['time_ns'])[:19] or 'undated':<21}{entry['event']:<11}{said}"))


def site_dig(
    folder: Folder,
    target_id: TargetId,
    kind: Annotated[str, typer.Argument(metavar="KIND", help="What was found, such as ordnance, scrap or nothing.")],
    depth: Annotated[str, typer.Option(metavar="M", help="Its depth in metres.", show_default=False)] = "",
    note: Annotated[str, typer.Option(metavar="TEXT", help="Anything else.", show_default=False)] = "",
    dug: Annotated[
        str,
        typer.Option(
            metavar="UTC", help="Its date or time. Default: after the runs that the site has.", show_default=False
        ),
    ] = "",
) -> None:
    """Record what was dug at one target."""
    from rtdaq.site.dig_files import between_ns
    from rtdaq.site.digs import Dig, record_dig
    from rtdaq.site.site import Site

    dig = Dig.of({"id": target_id, "kind": kind, "depth_m": depth, "note": note}, between_ns(dug))
    with Site(folder) as site:
        target = site.target(record_dig(site, dig)[0]) or {}
        print(printable(f"{target['id']}: {_remarks(target)}"))


def site_digs(
    folder: Folder,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A CSV with id and kind, and any of depth_m, note, dug_utc.")
    ],
) -> None:
    """Record the dig results in a CSV file. Reading one twice changes nothing."""
    from rtdaq.site.dig_files import import_digs
    from rtdaq.site.site import Site

    with Site(folder) as site:
        new, known = import_digs(site, file)
    print(f"Recorded {counted(new, 'dig result')}" + f"; the site had {known:,} already" * bool(known))


def site_undo(
    folder: Folder, ids: Annotated[list[str], typer.Argument(metavar="ID", help="The targets' ids.")]
) -> None:
    """Take back the last dig result of each of these targets."""
    from rtdaq.site.digs import undo_dig
    from rtdaq.site.site import Site

    with Site(folder) as site, site.writing():
        undone = [undo_dig(site, target_id) for target_id in ids]
    print(f"Undid the last dig result of {', '.join(undone)}")


def _work(job: "Callable[[Progress], Iterator[Outcome]]", count: int, as_json: bool) -> None:
    outcomes = []
    with progress_bar(as_json) as progress:
        for outcome in job(progress):
            if outcome.error and count == 1:
                raise outcome.error
            outcomes.append(outcome)
            office.show(outcome, f"{outcome.folder}: " * (count > 1), as_json)
    office.exit_on_errors(outcomes)


def _ground(site: "Site") -> str:
    unknown = "on the grid of its first run" if site.fact("epsg") is None else "on a local grid"
    boundary = site.boundary
    area = f"{boundary.ground.area:,.0f} m² to search" if boundary else "no boundary"
    return f"{f'on EPSG:{site.epsg}' if site.epsg else unknown}, with {area}"


def _warnings(site: "Site") -> list[str]:
    ended = ("cut",) if site.has_daemon() else ("cut", "live")
    return [
        f"run {run.name} was cut off, and the site may lack its end: `rtdaq site add` takes that from {run.folder}"
        for run in site.runs()
        if run.state in ended and run.folder
    ]


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"


def _found(dig: Message) -> str:
    depth = "" if dig["depth"] is None else f" at {dig['depth']:.2f} m"
    return f"{dig['kind']}{depth}" + f' ("{dig["note"]}")' * bool(dig["note"])


def _remarks(target: Message) -> str:
    if target["dig"] is None:
        return " ".join(filter(None, (target.get("shape"), *target["flags"])))
    anomaly = {None: "not checked since", "gone": "the anomaly is gone", "remains": "THE ANOMALY REMAINS"}
    return f"dug: {_found(target['dig'])}; {anomaly[target['anomaly']]}"
