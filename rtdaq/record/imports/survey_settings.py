"""The settings that a survey file is processed with: the user's, then what the file shows, then defaults."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from msgspec import structs

from rtdaq.config import Config
from rtdaq.dsp.running import means_of_runs
from rtdaq.errors import InputError
from rtdaq.events import Placed
from rtdaq.files.schema import Place
from rtdaq.instruments.magnetometer.profile import PROFILE, MagnetometerProfile
from rtdaq.messages import counted
from rtdaq.record.imports.surveys.survey_file import SurveyFile
from rtdaq.timing.file_source import FileSource
from rtdaq.timing.projection import utm_epsg
from rtdaq.tracking.models.geomagnetic import main_field
from rtdaq.tracking.survey.passes import PassPairs
from rtdaq.tracking.survey.stagger import Stagger
from rtdaq.tracking.survey.stripes import HeadingError

Warn = Callable[[str], None]

NAME = PROFILE.name

_FLOWN = ("MagArrow", "MagDrone")
_FLYING_HEIGHT_M, _FLYING_ERROR_M = 2.0, 2.5
_HIGHEST_M = 100.0
_SAMPLED = 100_000
_AGREES, _DISAGREES = 0.03, 0.08  # A survey's median field against the model's. Geology seldom adds 1%.
_COMPARED_S = 0.02


def profile_of(config: Config) -> MagnetometerProfile:
    profile = config.instruments[NAME]
    assert isinstance(profile, MagnetometerProfile)
    return profile


def fitted_to(config: Config, survey: SurveyFile, source: str, given: set[str], warn: Warn) -> Config:
    """`given` are the keys, as TABLE.KEY, that the user has set."""
    tables = {NAME: _sensors(profile_of(config), survey, given, warn), "pose": _grid(config, survey, source, warn)}
    if survey.quality is None and "pose.file_error_m" not in given:
        error_m = _FLYING_ERROR_M if survey.form in _FLOWN else config.pose.file_error_m
        tables["pose"]["file_error_m"] = error_m
        warn(f"the file names no kind of fix, so pose.file_error_m is taken to be {error_m:g} m")
    return config.merged(tables, Place(f"{source} holds {counted(survey.fields_nt.shape[1], 'sensor')}"))


def with_corrections(config: Config, events: Iterable[Placed]) -> Config:
    """The lag and the heading error from the whole survey, so that they apply from its first line on."""
    profile, source = profile_of(config), FileSource(config.gps, config.pose)
    passes, stagger, heading = PassPairs(), Stagger(), HeadingError()
    for event in events:
        seconds, fields_nt = event.column("sample") / event.rate_hz, event.table("fields_nt")
        if (diurnal_nt := event.table("diurnal_nt")) is not None:
            fields_nt = fields_nt - np.nan_to_num(diurnal_nt)
        fields_nt = np.where(np.clip(fields_nt, *profile.signal.range_nt) == fields_nt, fields_nt, np.nan)
        rows = np.column_stack((seconds, source.locate(event, profile.offset_m).position[:, :2], fields_nt))
        pairs = list(passes.extend(means_of_runs(rows, np.flatnonzero(np.diff(seconds // _COMPARED_S, prepend=-1)))))
        for pair in filter(None, (*pairs, passes.interrupt() if event.last else None)):
            stagger.add(pair)
            heading.add(pair)
    lag, errors_nt = stagger.lag(), heading.estimate()
    errors_nt = np.zeros((profile.sensors, 2)) if errors_nt is None else errors_nt.round(3)
    found = {"lag_s": lag.proven_s if lag else 0.0, "heading_nt": errors_nt.tolist()}
    own = {key: value for key, value in structs.asdict(profile.corrections).items() if value not in (None, ())}
    return config.merged({NAME: {"corrections": found | own}}, Place("the survey's own corrections"))


def _sensors(profile: MagnetometerProfile, survey: SurveyFile, given: set[str], warn: Warn) -> dict[str, Any]:
    count = survey.fields_nt.shape[1]
    if profile.sensors not in (1, count):
        raise InputError(
            f"the file holds {counted(count, 'sensor')}, but {NAME}.height_m or across_m lists {profile.sensors}"
        )
    heights_m = np.zeros(count) + profile.height_m
    if survey.heights_m is not None and not np.isnan(survey.heights_m).all(axis=0).any():
        usual_m = np.nanmedian(survey.heights_m, axis=0).astype(float).round(3)
        if usual_m.min() < 0:
            raise InputError(
                f"the file's heights are about {usual_m.min():g} m, which is below the ground: name the height above "
                f"it with --map height=COLUMN, or give --map height= --set {NAME}.height_m=METRES"
            )
        heights_m = usual_m if len(usual_m) == count else usual_m + heights_m - heights_m.min()
        heights_m -= max(heights_m.max() - _HIGHEST_M, 0)  # The setting serves only readings that have no height.
    elif f"{NAME}.height_m" not in given:
        heights_m[:] = _FLYING_HEIGHT_M if survey.form in _FLOWN else heights_m
        warn(
            f"the file does not say how high the sensors were, so depths take {heights_m[0]:g} m above the ground: "
            f"give --set {NAME}.height_m=METRES"
        )
    table: dict[str, Any] = {"height_m": heights_m.tolist(), "lines": {"columns": []}, "more_ports": []}
    table["across_m"] = list(profile.across_m or survey.across_m or ())
    places = set(zip(table["across_m"] or [0] * count, heights_m.tolist(), strict=True))
    if len(places) < count and not profile.targets.sensors:
        # The sensor that sees the most is the lowest, and a fit to it alone needs no more than its height.
        steps = np.abs(np.diff(survey.fields_nt[: _SAMPLED * 10], axis=0))
        lowest = int((np.nansum(steps, axis=0) / np.isfinite(steps).sum(axis=0).clip(1)).argmax()) + 1
        table["targets"] = {"sensors": [lowest]}
        warn(
            f"the file does not say how its {count} sensors were arranged, so targets are fitted to sensor {lowest} "
            f"alone: give one number for each, in {NAME}.height_m for a vertical pair or {NAME}.across_m for a row"
        )
    return table


def _grid(config: Config, survey: SurveyFile, source: str, warn: Warn) -> dict[str, Any]:
    placed = np.flatnonzero(~np.isnan(survey.x))
    if not len(placed):
        warn("no reading has a position, so there can be no map and no target")
    elif survey.coordinates == "geographic":
        latitude, longitude = (float(axis[placed[len(placed) // 2]]) for axis in (survey.y, survey.x))
        _check_place(survey, latitude, longitude, source, warn)
        return {"epsg": config.pose.epsg or utm_epsg(latitude, longitude, config.gps.datum_epsg)}
    elif survey.coordinates == "grid" and not config.pose.epsg:
        warn("the file does not name its grid, which is taken as a local one in metres: give --set pose.epsg=CODE")
    return {}


def _check_place(survey: SurveyFile, latitude: float, longitude: float, source: str, warn: Warn) -> None:
    """The strength of the field tells roughly where on Earth it was measured."""
    fields_nt = survey.fields_nt[:: len(survey) // _SAMPLED + 1]
    if np.isnan(fields_nt).all():
        return
    measured_nt = float(np.nanmedian(fields_nt))
    time_ns = int(survey.time_ns[0]) if survey.time_ns is not None and survey.clock in ("utc", "console") else None
    expected_nt = main_field(latitude, longitude, time_ns).strength_nt
    if abs(measured_nt / expected_nt - 1) < _DISAGREES:
        return
    found = (
        f"its field of {measured_nt:,.0f} nT does not fit latitude {latitude:.4f}° and longitude {longitude:.4f}°, "
        f"where the Earth's is {expected_nt:,.0f} nT"
    )
    swapped_nt = main_field(longitude, latitude, time_ns).strength_nt if abs(longitude) <= 90 else math.inf
    if abs(measured_nt / swapped_nt - 1) < _AGREES and survey.form not in ("G-858", *_FLOWN):
        raise InputError(
            f"{source}: latitude and longitude seem to be swapped: {found}, and it fits them the other way round. "
            "Name the right columns with --map latitude=COLUMN --map longitude=COLUMN"
        )
    warn(f"{found}: check the coordinates and the field's unit")
