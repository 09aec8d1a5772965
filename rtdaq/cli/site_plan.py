"""`rtdaq site plan` and `rtdaq site gaps`."""

from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from rtdaq.cli.output import JsonFlag, print_json, printable
from rtdaq.errors import InputError
from rtdaq.messages import counted

_Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The site's folder.")]
_SUFFIXES = (".csv", ".geojson", ".json")


def plan(
    folder: _Folder,
    heading: Annotated[
        float | None, typer.Option(metavar="DEG", help="Of the lines, from grid north. Default: along the site.")
    ] = None,
    spacing: Annotated[float | None, typer.Option(metavar="M", help="From one line to the next.")] = None,
    clearance: Annotated[
        float | None,
        typer.Option(metavar="M", help="From the sensor's centre to any keep-out. Default: half the spacing."),
    ] = None,
    fill: Annotated[bool, typer.Option("--fill", help="Plan lines over the gaps only.")] = False,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Also write the plan as .csv or .geojson.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace that file.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Plan the lines to drive, around the keep-outs. With no setting, show the plan that is in force."""
    from rtdaq.office.staging import staging
    from rtdaq.site.plan_files import plan_csv, plan_geojson
    from rtdaq.site.plan_store import new_plan, stored_plan
    from rtdaq.site.shapes import NOWHERE
    from rtdaq.site.site import Site

    if output and output.suffix.casefold() not in _SUFFIXES:
        raise InputError(f"{output}: a plan is written as .csv or .geojson")
    with Site(folder) as site, staging(output.parent, force) if output else nullcontext() as stage:
        if output and stage:
            stage.refuse_existing([output.name])
        as_table = not output or output.suffix.casefold() == ".csv"
        if not (as_table or site.epsg):
            raise InputError("GeoJSON needs latitudes and longitudes, and the site's grid is not known; write a .csv")
        made = None if fill or (heading, spacing, clearance) != (None, None, None) else stored_plan(site)
        made = made or new_plan(site, heading, spacing, clearance, fill=site.coverage() if fill else None)
        if output and stage:
            keep_outs = boundary.keep_outs if (boundary := site.boundary) else NOWHERE
            text = plan_csv(made, keep_outs, site.epsg) if as_table else plan_geojson(made, site.epsg or 0)
            stage.path(output.name).write_text(text, newline="")
            stage.publish()
    if as_json:
        print_json({"kind": made.kind, **asdict(made.pattern), "lines": len(made.lines), "length_m": made.length_m})
    else:
        print(f"The plan has {made}." + (f" It is in {printable(str(output))}." if output else ""))


def gaps(folder: _Folder, as_json: JsonFlag = False) -> None:
    """List the ground that is not covered yet, the largest gap first."""
    from rtdaq.office.grid_unit import GridUnit
    from rtdaq.site.site import Site

    with Site(folder) as site:
        coverage, unit = site.coverage(), GridUnit.of(site.epsg)
    found = coverage.gaps()
    if as_json:
        for gap in found:
            print_json({"area_m2": gap.area_m2, "easting": gap.place[0], "northing": gap.place[1], "box": gap.box})
        return
    where = "inside the boundary" if coverage.boundary else "between the lines (the site has no boundary)"
    print(f"{counted(len(found), 'gap')} {where}, {sum(gap.area_m2 for gap in found):,.2f} m² in all")
    if found:
        print(f"{'area_m2':>12}", *(f"{name:>13}" for name in unit.columns))
    for gap in found:
        print(f"{gap.area_m2:12.2f}", *(f"{metres / unit.metres:13.2f}" for metres in gap.place))
