"""`rtdaq site depth`, `strip` and `seeds`: the checks on a site's work."""

from pathlib import Path
from typing import Annotated

import typer

from rtdaq.cli import office
from rtdaq.cli.output import JsonFlag, print_json, printable, progress_bar
from rtdaq.cli.site import Folder
from rtdaq.errors import InputError, suggest


def depth(
    folder: Folder,
    item: office.DepthItem = None,
    library: office.DepthLibrary = None,
    instrument: Annotated[str | None, typer.Option(metavar="NAME", help="Count only this one. Default: all.")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="CSV", help="Write each cell's place and depth.")
    ] = None,
    force: office.Force = False,
    jobs: office.Jobs = 1,
    cluster: office.Cluster = None,
    as_json: JsonFlag = False,
) -> None:
    """Say how deep an item would have been detected, in its worst orientation. It never says that ground is safe."""
    from contextlib import ExitStack

    from rtdaq.office.dig_list import write_rows
    from rtdaq.office.grid_unit import GridUnit
    from rtdaq.office.staging import staging
    from rtdaq.site.depth import CAUTION, depth_map
    from rtdaq.site.depth_item import DEFAULT_ITEM, find_item
    from rtdaq.site.site import Site

    with Site(folder) as site, ExitStack() as stack:
        entry, coverage = find_item(site, DEFAULT_ITEM if item is None else item, library), site.coverage()
        devices = dict.fromkeys(device for run in site.runs() for device in site.devices(run.number))
        if not devices:
            raise InputError(f"{folder} has no run that makes a dig list; `rtdaq site add` takes one in")
        if instrument is not None and instrument not in devices:
            raise InputError(f"the site has no run of {instrument[:40]!r}; {suggest(instrument, devices)}")
        if path := output and output.expanduser().absolute():
            out = stack.enter_context(staging(path.parent, force))
            out.refuse_existing([path.name])
        with progress_bar(as_json) as progress:
            found = depth_map(site, entry, instrument=instrument, jobs=jobs, cluster=cluster, progress=progress)
        if path:
            unit, cells = GridUnit.of(site.epsg), zip(found.places.tolist(), found.depths_m.tolist(), strict=True)
            rows = ((*(round(x / unit.metres, 3) for x in at), site.epsg, int(100 * m) / 100) for at, m in cells)
            write_rows(out.path(path.name), (*unit.columns, "epsg", "depth_m"), rows)
            out.publish()
    summary, missing_m2 = found.summary(), sum(gap.area_m2 for gap in coverage.gaps())
    if as_json:
        print_json(summary | {"not_covered_m2": missing_m2, "caution": CAUTION})
        return
    if summary["area_m2"]:
        print(f"{printable(found.item)}, in its worst orientation, on {summary['area_m2']:,.1f} m² of covered ground:")
        print(f"  detected to {summary['least_m']:.2f} m everywhere")
        print(
            f"  to {summary['reached_on_95_percent_m']:.2f} m on 95% of it, and to {summary['median_m']:.2f} m on half"
        )
    else:
        print("None of the site's ground has a depth yet.")
    if found.unmapped_m2 >= 0.05:
        print(f"{found.unmapped_m2:,.1f} m² more were covered only by other instruments, or by runs with no raw data.")
    if missing_m2:
        print(f"{missing_m2:,.1f} m² are not covered, and were not looked at to any depth.")
    print(CAUTION)


def strip(
    folder: Folder,
    items: Annotated[
        Path | None,
        typer.Option(metavar="CSV", help="Set the strip's items: `easting`, `northing`; `name`, `depth`, `response`."),
    ] = None,
    remove: Annotated[bool, typer.Option("--remove", help="Forget the strip's items.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Set the verification strip's known items, and score each day's drives over them."""
    from rtdaq.messages import counted
    from rtdaq.site.site import Site
    from rtdaq.site.strip import read_strip, set_strip, strip_items
    from rtdaq.site.strip_days import strip_days

    if items and remove:
        raise InputError("give --items or --remove, not both")
    with Site(folder) as site:
        if items or remove:
            set_strip(site, read_strip(items, site) if items else [])
        if not (count := len(strip_items(site))) and not remove:
            raise InputError(f"{folder} has no verification strip; give its items with --items")
        days = strip_days(site)
    if not as_json:
        print(f"The strip has {counted(count, 'item')}.")
    for day in (each.record() for each in days):
        if as_json:
            print_json(day)
            continue
        print(
            printable(
                f"{day['date']} {day['device']}: {'PASS' if day['passed'] else 'FAIL: '}{'; '.join(day['faults'])}"
            )
        )
        for drive in day["drives"]:
            print(f"  {(drive['time_utc'] or '')[11:19]} UTC, run {drive['run']}, {drive['role']}")
            for each in drive["items"]:
                said = "missed"
                if each["offset_m"] is not None:
                    against = "no reference yet" if each["deviation"] is None else f"{each['deviation']:+z.1%}"
                    said = f"{each['response']:.4g} {each['unit']} ({against}), {each['offset_m']:.2f} m off"
                print(printable(f"    {each['state']}  {each['item']}: {said}"))


def seeds(
    folder: Folder,
    file: Annotated[Path, typer.Argument(metavar="CSV", help="The seeds: `easting`, `northing`; `name`, `depth`.")],
    as_json: JsonFlag = False,
) -> None:
    """Score blind seeds against the dig list, in the office. Nothing of them is written into the site."""
    from rtdaq.office.report.verdicts import known_items
    from rtdaq.office.site_records import SiteRecords
    from rtdaq.site.seeds import score_seeds
    from rtdaq.site.site import Site

    with Site(folder) as site:
        records = SiteRecords.of(site)
        scored = score_seeds(file, site, records.rows, records.coverage)
    for each in scored.records():
        if as_json:
            print_json(each)
        else:
            by = f" as {each['target']}, rank {each['rank']}, {each['offset_m']:.2f} m off" if each["target"] else ""
            print(printable(f"{each['name']}: {each['result']}{by}"))
    if not as_json:
        print(printable(known_items(*scored).found))
