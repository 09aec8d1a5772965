"""A site's plan: making a new one, and keeping it. The newest is the one in force."""

from collections.abc import Sequence

import shapely

from rtdaq.errors import InputError
from rtdaq.site.coverage import Coverage
from rtdaq.site.plan import Pattern, Plan, fill_plan, long_axis_deg, survey_plan
from rtdaq.site.shapes import NOWHERE
from rtdaq.site.site import Site

SPACING_SWATHS = 0.8  # By default lines overlap, since nobody drives straight.


def plan_number(site: Site) -> int:
    """It rises with each new plan, from 0 for none."""
    return int(site.db.execute("SELECT coalesce(max(id), 0) FROM plans").fetchone()[0])


def stored_plan(site: Site) -> Plan | None:
    row = site.db.execute("SELECT * FROM plans ORDER BY id DESC LIMIT 1").fetchone()
    if row is None:
        return None
    pattern = Pattern(row["heading_deg"], row["spacing_m"], row["clearance_m"])
    plan = Plan(row["kind"], pattern, list(shapely.get_parts(shapely.from_wkb(row["lines"]))))
    plan = plan.clear_of(boundary.keep_outs) if (boundary := site.boundary) else plan
    return plan if plan.lines else None


def new_plan(
    site: Site,
    heading_deg: float | None,
    spacing_m: float | None,
    clearance_m: float | None,
    *,
    fill: Coverage | None = None,
    start: Sequence[float] | None = None,
) -> Plan:
    """Over all the site, or to `fill` that coverage's gaps. What is None is as in the plan before, if there is one."""
    boundary, before = site.boundary, stored_plan(site)
    if heading_deg is None:
        heading_deg = before.pattern.heading_deg if before else long_axis_deg(boundary.outline) if boundary else 0.0
    if spacing_m is None and before:
        spacing_m = before.pattern.spacing_m
    elif spacing_m is None and fill and fill.swath_m:
        spacing_m = round(SPACING_SWATHS * fill.swath_m, 2)
    elif spacing_m is None:
        raise InputError("the site has no plan yet, so the spacing of the lines must be given")
    if clearance_m is None:
        chosen = before and before.pattern.clearance_m != before.pattern.spacing_m / 2
        clearance_m = before.pattern.clearance_m if before and chosen else spacing_m / 2
    pattern = Pattern(heading_deg + 360 * (heading_deg < 0), spacing_m, clearance_m)
    if fill:
        plan = fill_plan(fill.gaps(), boundary.keep_outs if boundary else NOWHERE, pattern, start)
    elif boundary:
        plan = survey_plan(boundary, pattern)
    else:
        raise InputError("the site has no boundary to plan lines in; give it one with `rtdaq site boundary`")
    with site.writing():
        site.db.execute(
            "INSERT INTO plans (kind, heading_deg, spacing_m, clearance_m, lines) VALUES (?, ?, ?, ?, ?)",
            (plan.kind, pattern.heading_deg, spacing_m, clearance_m, shapely.MultiLineString(plan.lines).wkb),
        )
    return plan
