"""A station's pose and its heads' alignment, from stops of the cart at surveyed places."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from rtdaq.arrays import Floats
from rtdaq.errors import InputError
from rtdaq.instruments.locator.settings import HeadSettings
from rtdaq.instruments.locator.stations import HEADS, HeadCalibration, StationCalibration
from rtdaq.instruments.locator.stops import Stop
from rtdaq.tracking.beacon.coils import MOMENT, PARAMETERS, POSITION, TILT, TURN, CoilReadings
from rtdaq.tracking.beacon.follower import Transmitter
from rtdaq.tracking.models.fields import axial_form

FEWEST_STOPS, MOST_STOPS = 4, 40

# What is expected beforehand, one standard deviation each. It settles what a few stops leave open.
_STATION = np.array([np.inf] * 4 + [5.0] * 2 + ([1.5] * 3 + [0.01] * 3) * HEADS)  # Metres, degrees and gains.
_CART_TILT, _FADING = 0.05, 0.01
_MODEL_ERROR = 1e-4  # Of a stop's readings, relatively.
_WORST_CHI2 = 25.0  # For each degree of freedom.
_WORST_START = 0.25  # An uncalibrated station's error, as a share of the range.
_SEEN = MOMENT + 1


@dataclass(frozen=True)
class SurveyFit:
    calibration: StationCalibration
    moment_am2: float
    chi2: float  # For each degree of freedom.
    position_sigma_m: float
    heading_sigma_deg: float
    alignment_sigma_deg: float
    before_m: Floats  # At each stop, the error of an uncalibrated station in the best pose;
    after_m: Floats  # and the calibrated one's.


def fit_station(
    stops: Sequence[Stop], surveyed: Floats, survey_m: float, heads: HeadSettings, transmitter: Transmitter
) -> SurveyFit:
    """Fitted with the station are the cart's attitude and moment at each stop, and its place within `survey_m`."""
    if not FEWEST_STOPS <= len(stops) <= MOST_STOPS:
        raise InputError(f"a calibration takes {FEWEST_STOPS} to {MOST_STOPS} stops, not {len(stops)}")
    if np.linalg.svd(surveyed - surveyed.mean(axis=0), compute_uv=False)[1] < 0.5:
        raise InputError("the surveyed positions lie nearly on one line; spread them around the station")
    pose, carts, before_m = _start(stops, surveyed)
    if np.median(before_m / np.linalg.norm(surveyed - pose[:3], axis=1)) > _WORST_START:
        raise _mismatch(before_m)

    def readings_at(station: Floats) -> list[CoilReadings]:
        sensors = _calibration(station).sensors(heads)
        return [_readings(stop, *sensors, transmitter) for stop in stops]

    def residuals(unknowns: Floats) -> Floats:
        station, carts = unknowns[: len(_STATION)], unknowns[len(_STATION) :].reshape(-1, _SEEN)
        whole = np.pad(carts, ((0, 0), (0, PARAMETERS - _SEEN)))
        rows = [
            each.values / each.noise - each.linearised(cart)[0]
            for each, cart in zip(readings_at(station), whole, strict=True)
        ]
        moment = math.log(transmitter.moment_am2) if transmitter.mode == "known" else carts[:, MOMENT].mean()
        priors = (
            (carts[:, POSITION] - surveyed) / survey_m,
            carts[:, TILT] / _CART_TILT,
            (carts[:, MOMENT] - moment) / _FADING,
        )
        # A far loop's turn does not show, and must not be left singular.
        turns = carts[:, TURN] - start[len(_STATION) + TURN :: _SEEN]
        return np.concatenate([*rows, station[4:] / _STATION[4:], *(prior.ravel() for prior in priors), turns])

    start = np.concatenate([pose, np.zeros(len(_STATION) - len(pose)), carts[:, :_SEEN].ravel()])
    result = least_squares(residuals, start, x_scale="jac", method="lm", max_nfev=20 * len(start))
    station, carts = result.x[: len(_STATION)], result.x[len(_STATION) :].reshape(-1, _SEEN)
    chi2 = 2 * result.cost / (len(result.fun) - len(start))
    if not chi2 < _WORST_CHI2 or np.abs(station[6:] / _STATION[6:]).max() > 10:
        raise _mismatch(before_m)
    sigmas = np.sqrt(np.linalg.pinv(result.jac.T @ result.jac, hermitian=True).diagonal() * max(chi2, 1))
    after_m = []
    for readings, cart, place in zip(readings_at(station), carts, surveyed, strict=True):
        cart = np.pad(cart, (0, PARAMETERS - _SEEN))
        alone = readings.fit(cart, cart, np.array([np.inf] * TURN + [0.3] + [0.0] * (PARAMETERS - MOMENT)))
        after_m.append(math.dist(alone.cart[POSITION], place))
    alignment = sigmas[6 : len(_STATION)].reshape(HEADS, 6)[:, :3]
    spreads = float(np.linalg.norm(sigmas[:3])), float(sigmas[3]), float(np.sqrt(np.square(alignment).mean()))
    return SurveyFit(
        _calibration(station), math.exp(carts[:, MOMENT].mean()), chi2, *spreads, before_m, np.array(after_m)
    )


def _mismatch(errors_m: Floats) -> InputError:
    return InputError(
        f"no station fits these stops. Stop {errors_m.argmax() + 1} is farthest from its surveyed place, by "
        f"{errors_m.max():.2f} m: check the rows, their order and --survey"
    )


def _start(stops: Sequence[Stop], surveyed: Floats) -> tuple[Floats, Floats, Floats]:
    """The level station that best lays its own solutions on the survey; the carts in that frame; and their errors."""
    found = np.array([stop.position for stop in stops])
    own, true = (each[:, 0] + 1j * each[:, 1] for each in (found, surveyed))
    turn_rad = float(np.angle((true - true.mean()) @ (own - own.mean()).conj()))
    cos, sin = math.cos(turn_rad), math.sin(turn_rad)
    turn = np.array([(cos, -sin, 0), (sin, cos, 0), (0, 0, 1)])
    origin = (surveyed - found @ turn.T).mean(axis=0)
    carts = np.zeros((len(stops), PARAMETERS))
    for cart, stop, place in zip(carts, stops, surveyed, strict=True):
        cart[POSITION], cart[TILT] = place, axial_form(turn @ stop.axis)[:2]
        cart[TURN], cart[MOMENT] = turn_rad - math.radians(stop.heading_deg), math.log(stop.moment_am2)
    return np.append(origin, -math.degrees(turn_rad)), carts, np.linalg.norm(found @ turn.T + origin - surveyed, axis=1)


def _calibration(station: Floats) -> StationCalibration:
    x, y, z, heading_deg, *tilt_deg = station[:6].tolist()
    heads = (
        HeadCalibration(tuple(head[:3].tolist()), tuple((1 + head[3:]).tolist()))
        for head in station[6:].reshape(HEADS, 6)
    )
    return StationCalibration((x, y, z), math.remainder(heading_deg, 360), tuple(tilt_deg), tuple(heads))


def _readings(stop: Stop, positions: Floats, directions: Floats, transmitter: Transmitter) -> CoilReadings:
    coils, sensors = np.indices(stop.readings_nt.shape).reshape(2, -1)
    values = stop.readings_nt.ravel()
    noise = np.full(len(values), math.hypot(stop.noise_nt, _MODEL_ERROR * np.sqrt(np.square(values).mean())))
    times_s = np.zeros(len(values))
    return CoilReadings(
        transmitter.corners, positions[sensors], directions[sensors], coils, times_s, values, noise, sensors
    )
