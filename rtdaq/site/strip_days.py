"""Finding the drives over the verification strip among a site's runs, and scoring each day by them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from rtdaq.arrays import Floats, Records
from rtdaq.office.text import iso_time
from rtdaq.qc.settings import QcSettings
from rtdaq.site.boundary import Boundary
from rtdaq.site.engines import engine_of
from rtdaq.site.known_items import places_of, score, within_limits
from rtdaq.site.site import Site, SiteRun
from rtdaq.site.strip import StripItem, strip_items
from rtdaq.timing.projection import Projection
from rtdaq.tracking.survey.refit import Refit

State = Literal["pass", "fail"]

UNDATED = "undated"

_PASSED_M = 1.0  # A drive comes this near to every item. It is generous, so that a wrong base shows as an offset.
_AROUND_M = 5.0  # Soundings this near to an item belong to the strip, and the others to the survey.
_AWAY_S = 120.0  # So long away from the strip ends a drive.
_ON_THE_WAY = 0.1  # The share of a day's survey that may come before its first drive, or after its last.
_UNITS = {"peak_v": "V", "peak_nt": "nT", "peak_nt_per_m": "nT/m"}


class Reading(NamedTuple):
    """One item on one drive."""

    item: str
    state: State
    offset_m: float | None  # None if it was missed.
    depth_error_m: float | None
    response: float | None
    unit: str
    reference: float | None  # None on the drive that sets it.
    deviation: float | None  # As a share of the reference.


@dataclass
class Drive:
    run: int
    start_ns: int
    end_ns: int
    qc: QcSettings
    readings: list[Reading]
    # Between the day's `start` and its `end`, each drive counts. One that was `repeated` before or after does not.
    role: Literal["start", "between", "end", "repeated"] = "repeated"

    @property
    def state(self) -> State:
        return "pass" if all(each.state == "pass" for each in self.readings) else "fail"


@dataclass
class Day:
    """Of one instrument."""

    date: str
    device: str
    runs: list[int] = field(default_factory=list)
    drives: list[Drive] = field(default_factory=list)
    survey_ns: list[Floats] = field(default_factory=list)  # The times of its other soundings on the site's ground.
    unread: list[int] = field(default_factory=list)  # Runs that kept no raw data, in which no drive can be found.

    @property
    def faults(self) -> list[str]:
        roles = {drive.role for drive in self.drives}
        needed = ("start", "end") if any(map(len, self.survey_ns)) else ()
        found = [f"not driven at the {role}" for role in needed if role not in roles]
        found += [f"run {number} kept no raw data to look in" for number in self.unread if found]
        for drive in (each for each in self.drives if each.role != "repeated"):
            when = "during the day" if drive.role == "between" else f"at the {drive.role}"
            found += [f"{each.item} {_fault(each, drive.qc)} {when}" for each in drive.readings if each.state == "fail"]
        return found

    @property
    def state(self) -> State:
        return "fail" if self.faults else "pass"

    @property
    def shows_a_fault(self) -> bool:
        """Whether a drive that counts has failed, and was not just left out."""
        return any(drive.role != "repeated" and drive.state == "fail" for drive in self.drives)

    def record(self) -> dict[str, Any]:
        drives = [
            {
                "run": drive.run,
                "time_utc": None if self.date == UNDATED else iso_time(drive.start_ns),
                "role": drive.role,
                "passed": drive.state == "pass",
                "tolerance": drive.qc.test_tolerance,
                "offset_limit_m": drive.qc.test_offset_m,
                "items": [each._asdict() for each in drive.readings],
            }
            for drive in self.drives
        ]
        return {
            "date": self.date,
            "device": self.device,
            "passed": not self.faults,
            "faults": self.faults,
            "drives": drives,
        }


def strip_days(site: Site, overrides: Sequence[str] = ()) -> list[Day]:
    """In order of time; none if the site has no strip. Each run is held to the limits in its own config."""
    if not (items := strip_items(site)):
        return []
    days: dict[tuple[str, str], Day] = {}
    references: dict[tuple[str, int], float] = {}
    boundary, covering = site.boundary, dict[int, list[str]]()
    for number, device in site.db.execute("SELECT DISTINCT run, device FROM swaths ORDER BY device"):
        covering.setdefault(number, []).append(device)
    tree, ahead_ns = KDTree(places_of([each.item for each in items])), _ahead_of_utc_ns(site, items)
    for run in sorted(site.runs(), key=lambda run: (run.start_ns is None, run.start_ns or 0, run.number)):
        date = UNDATED if run.start_ns is None else iso_time(run.start_ns + ahead_ns)[:10]
        for device in covering.get(run.number, ()):
            day = days.setdefault((date, device), Day(date, device))
            day.runs.append(run.number)
            rate_hz, near, away = run.config.instruments[device].daq.rate_hz, [], []
            for piece in site.sounding_pieces(run.number, device):
                on_strip = tree.query(piece["position"][:, :2], distance_upper_bound=_AROUND_M)[0] < math.inf
                near.append(piece[on_strip])
                away.append(_on_site(piece[~on_strip], boundary))
            if not near:
                day.unread.append(run.number)
                day.survey_ns.append(_times_ns(run, np.array([run.seconds * rate_hz / 2]), rate_hz))
                continue
            samples, qc = np.concatenate(away), run.config.overridden(overrides).qc
            for visit in _visits(np.concatenate(near), np.sort(samples), rate_hz):
                if KDTree(visit["position"][:, :2]).query(tree.data)[0].max() <= _PASSED_M:
                    fit = Refit(engine_of(site, run.number, device), visit)
                    start_ns, end_ns = _times_ns(run, visit["sample"][[0, -1]], rate_hz).astype(np.int64).tolist()
                    readings = list(_readings(fit, items, references, qc))
                    day.drives.append(Drive(run.number, start_ns, end_ns, qc, readings))
                else:
                    samples = np.append(samples, _on_site(visit, boundary))
            day.survey_ns.append(_times_ns(run, samples, rate_hz))
    for day in days.values():
        give_roles(day)
    return list(days.values())


def _on_site(soundings: Records, boundary: Boundary | None) -> Floats:
    """The samples of those that are inside any boundary."""
    return soundings["sample"][boundary.contains(soundings["position"])] if boundary else soundings["sample"]


def _visits(soundings: Records, away: Floats, rate_hz: float) -> list[Records]:
    """A visit ends with a long absence, or with more survey elsewhere than the visit itself has held."""
    soundings = soundings[np.lexsort((soundings["drive"], soundings["sample"]))]
    absent = np.diff(soundings["sample"]) > _AWAY_S * rate_hz
    elsewhere = np.diff(away.searchsorted(soundings["sample"]))
    starts = [0]
    for row in np.flatnonzero(absent | (elsewhere > 0)).tolist():
        if absent[row] or elsewhere[row] > row + 1 - starts[-1]:
            starts.append(row + 1)
    return np.split(soundings, starts[1:]) if len(soundings) else []


def _readings(
    fit: Refit, items: Sequence[StripItem], references: dict[tuple[str, int], float], qc: QcSettings
) -> Iterator[Reading]:
    """An item with no stated response takes that of the first drive on which it is found in its place."""
    device = fit.policy.name
    rows = [each | {f"{key}_m": each[key] for key in ("easting", "northing", "depth")} for each in fit.listed.values()]
    for number, found in enumerate(score([each.item for each in items], rows)):
        (item, target, offset_m), stated = found, items[number].responses
        reference = stated.get(device) or stated.get("") or references.get((device, number))
        if target is None or (response := fit.response(target["id"])) is None:
            yield Reading(item.name, "fail", None, None, None, "", reference, None)
            continue
        deviation = None if reference is None else response / reference - 1
        good = within_limits(deviation or 0.0, offset_m, qc)
        if good and reference is None:
            references[device, number] = response
        unit = next((unit for key, unit in _UNITS.items() if key in target), "")
        state: State = "pass" if good else "fail"
        yield Reading(item.name, state, offset_m, found.depth_error_m, response, unit, reference, deviation)


def give_roles(day: Day) -> None:
    """The start is the last drive before the survey, since a fault may be mended. The end is the first after it."""
    drives, survey_ns = sorted(day.drives, key=lambda drive: drive.start_ns), np.concatenate(day.survey_ns)
    day.drives = drives
    if not drives:
        return
    if not len(survey_ns):
        drives[-1].role = "start"
        return
    before = [each for each in drives if (survey_ns < each.start_ns).mean() <= _ON_THE_WAY]
    after = [each for each in drives if (survey_ns > each.end_ns).mean() <= _ON_THE_WAY and each not in before]
    for drive in drives[len(before) : len(drives) - len(after)]:
        drive.role = "between"
    for drive in before[-1:]:
        drive.role = "start"
    for drive in after[:1]:
        drive.role = "end"


def _fault(reading: Reading, qc: QcSettings) -> str:
    if reading.offset_m is None:
        return "was missed"
    if not within_limits(0.0, reading.offset_m, qc):
        return f"was found {reading.offset_m:.2f} m off"
    return f"read {reading.deviation:+.0%}"


def _times_ns(run: SiteRun, samples: Floats, rate_hz: float) -> Floats:
    """Runs with no date are put a day apart, in the order in which they came."""
    return (run.number * 86_400e9 if run.start_ns is None else run.start_ns) + samples * (1e9 / rate_hz)


def _ahead_of_utc_ns(site: Site, items: Sequence[StripItem]) -> int:
    """Days go by the sun, since UTC's midnight falls in the working day of half the world."""
    place = Projection(site.epsg).geographic(*items[0].item[1:3]) if site.epsg else None
    return round(place[1] / 15 * 3600e9) if place else 0
