"""The topics that are survey readings, and how each is summed up.

The terminal, the checks, the page, the exports and the report all go by this table, and know no instrument.
"""

from collections.abc import Callable
from dataclasses import dataclass

from rtdaq.messages import Message

Point = tuple[float, float, float | None]  # Easting, northing and signal.
Columns = dict[str, float | None]

# The flags of a reading whose ground must be driven again.
UNSOUND = frozenset(
    {"clipped", "dead_channel", "unsteady_current", "phase_slip", "out_of_range", "weak_signal"}
    | {"no_background", "bad_background"}
)

VERTICAL_GRADIENT = "vertical_gradient"  # A field of the readings of a vertical pair, in nT/m.

_TENSOR = {"xx": (0, 0), "xy": (0, 1), "xz": (0, 2), "yy": (1, 1), "yz": (1, 2), "zz": (2, 2)}


@dataclass(frozen=True)
class Kind:
    label: str
    unit: str
    swath_m: float  # The width of ground that one of its points covers.
    signal: Callable[[Message], float | None]  # One number that is large over an item, in `unit`.
    columns: Callable[[Message], Columns]  # Its values for a table. Each name ends in its unit.
    sensors: Callable[[Message], list[Point]] | None = None  # For an array whose sensors each have their own place.

    def points(self, reading: Message) -> list[Point]:
        """What the reading adds to a map: nothing if its place is unknown."""
        if self.sensors:
            return self.sensors(reading)
        return [] if reading["easting"] is None else [(reading["easting"], reading["northing"], self.signal(reading))]


def _picks_signal(reading: Message) -> float | None:
    # Each drive has a large coil along z. It sees deepest, and most alike under the three drives.
    volts = reading["gated"].get(f"{reading['axis']}ZM")
    return None if volts is None else 1e3 * abs(volts)


def _picks_columns(reading: Message) -> Columns:
    kinds = {"pick": "picks", "sum": "sums", "gated": "gated"}
    volts = {f"{name}_{kind}_V": value for kind, key in kinds.items() for name, value in reading[key].items()}
    return {**volts, "current_A": reading["current"]}


def _tensor_columns(reading: Message, unit: str) -> Columns:
    gradient = reading["gradient"]
    parts = {f"g{name}_{unit}": None if gradient is None else float(gradient[at]) for name, at in _TENSOR.items()}
    return {f"magnitude_{unit}": reading["magnitude"], **parts}


def _em_tensor_columns(reading: Message) -> Columns:
    volts = {f"{name}_gated_V": value for name, value in reading["gated"].items()}
    return {
        **_tensor_columns(reading, "nT_per_m"),
        "field_nT": reading["field"],
        **volts,
        "current_A": reading["current"],
    }


def _total_signal(reading: Message) -> float | None:
    return max((abs(anomaly) for anomaly in reading["anomaly"] if anomaly is not None), default=None)


def _total_columns(reading: Message) -> Columns:
    names = {"field": "field_{}_nT", "anomaly": "anomaly_{}_nT", "heights": "height_{}_m"}
    names |= {"corrected": "corrected_{}_nT"} if "corrected" in reading else {}
    each = {name.format(number): value for key, name in names.items() for number, value in enumerate(reading[key], 1)}
    return each | ({"vertical_gradient_nT_per_m": reading[VERTICAL_GRADIENT]} if VERTICAL_GRADIENT in reading else {})


def _total_points(reading: Message) -> list[Point]:
    if reading["positions"] is None:
        return []
    places = reading["positions"].tolist()
    points = [(place[0], place[1], anomaly) for place, anomaly in zip(places, reading["anomaly"], strict=True)]
    # The upper sensor of a pair would only dilute what the lower one shows of the same ground.
    return [points[reading["heights"].index(min(reading["heights"]))]] if VERTICAL_GRADIENT in reading else points


READINGS = {
    "em.picks": Kind("Gated response", "mV", 1.0, _picks_signal, _picks_columns),
    "em.tensor": Kind("EM tensor magnitude", "nT/m", 1.0, lambda reading: reading["magnitude"], _em_tensor_columns),
    "mag.total": Kind("Total-field anomaly", "nT", 0.5, _total_signal, _total_columns, _total_points),
    "mag.tensor": Kind(
        "Tensor magnitude",
        "nT/m",
        1.0,
        lambda reading: reading["magnitude"],
        lambda reading: {**_tensor_columns(reading, "nT_per_m"), "field_nT": reading["field"]},
    ),
}
