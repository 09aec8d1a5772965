"""From messages to what the page draws. It goes by their fields, so a new instrument gets the views that fit it."""

import math
from typing import Any

import numpy as np

from rtdaq.config import Config
from rtdaq.instruments.alltem.profile import AlltemProfile
from rtdaq.instruments.alltem.schedule import plan_picks
from rtdaq.messages import Message
from rtdaq.qc.channels import channels, known
from rtdaq.qc.page.layer import Frame
from rtdaq.readings import Kind
from rtdaq.targets import dig_order

STATION = {"label": "Position error, 95%", "unit": "cm", "series": ["Position error"], "twin": False, "station": True}

_TARGET_FIELDS = (
    *("id", "run", "flags", "easting", "northing", "depth", "depth_uncertainty_m", "misfit", "passes"),
    *("shape", "ferrous", "size_m", "moment", "dig", "anomaly"),
)
_CURVES = ("gates_s", "polarizability", "polarizability_uncertainty")
_CONFIDENCE = math.sqrt(-2 * math.log(0.05))  # Standard deviations to the ellipse that holds 95% in a plane.


def about(reading: Message, kind: Kind) -> Frame:
    """`series` names the lines of the strip chart. A `twin` chart gives each of its two an axis of its own."""
    twin = "picks" in reading
    series = ["Difference", "Sum"] if twin else list(channels(reading, kind)[1]) if kind.sensors else [kind.label]
    return {"label": kind.label, "unit": kind.unit, "series": series, "twin": twin, "station": False}


def strip_values(reading: Message, kind: Kind) -> dict[str, list[float | None]]:
    """The value of each series, for each trace that the operator can choose."""
    if "picks" in reading:
        return {name: [known(pick, 1e3), known(reading["sums"][name], 1e3)] for name, pick in reading["picks"].items()}
    return {"": list(channels(reading, kind)[1].values()) if kind.sensors else [known(kind.signal(reading))]}


def target(message: Message) -> Frame:
    """Only what the page shows, since a site has thousands. The board holds `curves` back until they are asked for."""
    shown = {key: value for key in _TARGET_FIELDS if (value := message.get(key)) is not None}
    if match := message.get("match"):
        shown["match"] = {"name": match["name"], "source": match.get("source")}
    if message.get("gates_s") is not None and message.get("polarizability") is not None:
        shown["curves"] = {key: message.get(key) for key in _CURVES}
    return shown if "withdrawn" in message["flags"] else {**shown, "order": dig_order(message)}


def waveform(message: Message, cursors: Frame) -> dict[str, Frame]:
    """A half period of each combination."""
    step_ms = 1e3 * message["interval_s"]
    rows = zip(message["combinations"], message["volts"], strict=True)
    return {f"wave {name}": {"step_ms": step_ms, "mv": packed(1e3 * volts), **cursors} for name, volts in rows}


def decays(reading: Message) -> dict[str, Frame]:
    """The gates of each channel after a pulse."""
    if reading.get("decay") is None or not reading.get("gated"):
        return {}
    times_ms = packed(1e3 * np.asarray(reading["times_s"]))
    rows = zip(reading["gated"], reading["decay"], strict=True)
    return {f"wave {name}": {"times_ms": times_ms, "mv": packed(1e3 * volts)} for name, volts in rows}


def pick_cursors(config: Config, device: str) -> Frame:
    profile = config.instruments.get(device)
    if not isinstance(profile, AlltemProfile):
        return {}
    times = plan_picks(profile.picks, profile.filters, profile.schedule().period_samples, profile.daq.rate_hz)
    return {
        "picks_ms": {"early": 1e3 * times.early_s, "late": 1e3 * times.late_s},
        "gates_ms": [[1e3 * edge_s for edge_s in gate] for gate in (times.early_gate_s, times.late_gate_s)],
    }


def ellipse(covariance: Any) -> Frame | None:
    """The half axes of the horizontal 95% ellipse, and its long one's angle from x towards y."""
    if covariance is None or not np.isfinite(plane := np.asarray(covariance, float)[:2, :2]).all():
        return None
    variances, axes = np.linalg.eigh(plane)
    short_m, long_m = (_CONFIDENCE * np.sqrt(np.abs(variances))).tolist()
    return {"long_m": long_m, "short_m": short_m, "angle": math.atan2(axes[1, 1], axes[0, 1])}


def packed(values: Any) -> bytes:
    return np.asarray(values, "<f4").tobytes()
