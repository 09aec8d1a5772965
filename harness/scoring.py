"""A dig list's score, for any instrument, from its published `target` messages and what was really buried."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from hil_sim.world import World
from rtdaq.arrays import Floats
from rtdaq.messages import Message

DETECTED_M = 0.5
POSITION_SIGMAS, DEPTH_SIGMAS = 2.45, 1.96  # What holds 95% in two dimensions, and in one.

Item = Mapping[str, Any]  # An entry of the simulator's truth.
Truth = Mapping[str, Any]  # With `targets`, and perhaps `nearby` and `rocks`.

_UNMATCHED = 1e6  # A cost beyond any sum of distances, so that as many as possible are matched.


@dataclass(frozen=True)
class Match:
    """An item, and its target if it has one. An error is infinite where the target or its depth is missing."""

    item: Item
    target: Message | None

    @property
    def offset_m(self) -> Floats:
        """East, north and depth."""
        return np.full(3, np.inf) if self.target is None else _offset_m(self.target, self.item)

    @property
    def errors_m(self) -> tuple[float, float]:
        """On the map, and in depth."""
        east, north, depth = self.offset_m.tolist()
        return math.hypot(east, north), abs(depth)

    @property
    def within_limits(self) -> tuple[bool, bool]:
        """Of position, and of depth. A target that states no uncertainty is not within it."""
        across_m, down_m = self.errors_m
        return (
            across_m <= POSITION_SIGMAS * (self.stated("position_uncertainty_m") or -1),
            down_m <= DEPTH_SIGMAS * (self.stated("depth_uncertainty_m") or -1),
        )

    @property
    def shape_right(self) -> bool:
        return self.stated("shape") is not None and self.stated("shape") == self.item.get("kind")

    @property
    def axis_error_deg(self) -> float:
        if self.stated("azimuth_deg") is None:
            return 90.0
        azimuth, dip = math.radians(self.stated("azimuth_deg")), math.radians(self.stated("dip_deg"))
        axis = math.sin(azimuth) * math.cos(dip), math.cos(azimuth) * math.cos(dip), -math.sin(dip)
        return math.degrees(math.acos(min(abs(np.dot(axis, self.item["axis"])), 1)))

    def stated(self, key: str) -> Any:
        return None if self.target is None else self.target.get(key)


@dataclass(frozen=True)
class Score:
    """Of one survey or several. Shares and medians are of the expected items that were found, and NaN with none."""

    expected: list[Match]
    others: list[Match]  # The items that need not be found.
    doubles: list[Message]
    false: list[Message]
    area_m2: float
    needless_digs: list[int]  # One number for each survey.

    @property
    def found(self) -> list[Match]:
        return [match for match in self.expected if match.target is not None]

    @property
    def missed(self) -> list[Match]:
        return [match for match in self.expected if match.target is None]

    @property
    def targets(self) -> list[Message]:
        matched = [match.target for match in self.expected + self.others if match.target is not None]
        return matched + self.doubles + self.false

    @property
    def unresolved(self) -> int:
        return sum("unresolved" in target["flags"] for target in self.targets)

    @property
    def false_per_100_m2(self) -> float:
        return 100 * len(self.false) / self.area_m2

    @property
    def offsets_m(self) -> Floats:
        """Expected item × (east, north, depth), so a miss shows as infinite."""
        return np.array([match.offset_m for match in self.expected]).reshape(-1, 3)

    @property
    def worst_m(self) -> float:
        """In three dimensions, and infinite after a miss."""
        return float(np.linalg.norm(self.offsets_m, axis=1).max())

    @property
    def median_m(self) -> float:
        """In three dimensions."""
        return self._over_found(np.median, lambda match: math.hypot(*match.errors_m))

    @property
    def median_position_m(self) -> float:
        return self._over_found(np.median, lambda match: match.errors_m[0])

    @property
    def median_depth_m(self) -> float:
        return self._over_found(np.median, lambda match: match.errors_m[1])

    @property
    def positions_within(self) -> float:
        return self._over_found(np.mean, lambda match: match.within_limits[0])

    @property
    def depths_within(self) -> float:
        return self._over_found(np.mean, lambda match: match.within_limits[1])

    @property
    def shapes_right(self) -> float:
        return self._over_found(np.mean, lambda match: match.shape_right)

    def counts(self) -> str:
        return (
            f"{len(self.found)} of {len(self.expected)} found, {len(self.false)} false, {len(self.doubles)} doubles, "
            f"{self.unresolved} of {len(self.targets)} targets unresolved"
        )

    def _over_found(self, statistic: Callable[[list[float]], Any], value: Callable[[Match], float]) -> float:
        values = [value(match) for match in self.found]
        return float(statistic(values)) if values else math.nan


def dig_list(messages: Iterable[Message]) -> list[Message]:
    """The targets that stand at the end."""
    latest = {message["id"]: message for message in messages if message["topic"] == "target"}
    return [message for message in latest.values() if "withdrawn" not in message["flags"]]


def is_large(item: Item) -> bool:
    return item.get("role") != "fragment"


def all_items(world: World) -> Truth:
    """For a scenario with no rocks, whose every item is to be found, whether or not a line passed right over it."""
    return {"targets": [each.truth() for each in world.targets]}


def items_at(positions: Floats) -> Truth:
    """From rows of easting, northing and height above the ground."""
    return {"targets": [{"easting": east, "northing": north, "depth": -up} for east, north, up in positions.tolist()]}


def score(
    messages: Iterable[Message], truth: Truth, area_m2: float = math.nan, expected: Callable[[Item], bool] = is_large
) -> Score:
    """`expected` says which of the items that were driven over must be found.

    Targets and items are matched one to one. The large items that were driven over choose first, so that a fragment
    beside one cannot take its target. Of the targets left, one that is nearer to a rock than to any item is false.
    The rest go to fragments and `nearby` items, and then are doubles if an item is within reach, or else false.
    """
    driven, nearby, rocks = truth["targets"], truth.get("nearby", []), truth.get("rocks", [])
    targets, items = dig_list(messages), [*driven, *nearby]
    large = [n for n, item in enumerate(driven) if is_large(item)]
    to_item_m, to_rock_m = ([_nearest_m(target, things) for target in targets] for things in (items, rocks))
    on_item = {n for n in range(len(targets)) if to_item_m[n] <= min(DETECTED_M, to_rock_m[n])}
    owned = _assign(items, large, targets, range(len(targets)))
    small = [n for n in range(len(items)) if n not in large]
    owned |= _assign(items, small, targets, sorted(on_item - set(owned.values())))

    matches = [Match(item, targets[owned[n]] if n in owned else None) for n, item in enumerate(items)]
    due = {n for n, item in enumerate(driven) if expected(item)}
    wanted, others = [matches[n] for n in sorted(due)], [match for n, match in enumerate(matches) if n not in due]
    left = sorted(set(range(len(targets))) - set(owned.values()))
    doubles, false = [targets[n] for n in left if n in on_item], [targets[n] for n in left if n not in on_item]
    return Score(wanted, others, doubles, false, area_m2, [_needless_digs(wanted, others, doubles + false)])


def combined(scores: Sequence[Score]) -> Score:
    return Score(
        [match for each in scores for match in each.expected],
        [match for each in scores for match in each.others],
        [target for each in scores for target in each.doubles],
        [target for each in scores for target in each.false],
        sum(each.area_m2 for each in scores),
        [count for each in scores for count in each.needless_digs],
    )


def _assign(
    items: Sequence[Item], rows: Sequence[int], targets: Sequence[Message], columns: Sequence[int]
) -> dict[int, int]:
    """The number of each matched item's target, among the items in `rows` and the targets in `columns`."""
    costs = np.array([[_cost(targets[column], items[row]) for column in columns] for row in rows])
    costs = costs.reshape(len(rows), len(columns))
    pairs = zip(*linear_sum_assignment(costs), strict=True)
    return {rows[row]: columns[column] for row, column in pairs if costs[row, column] < _UNMATCHED}


def _cost(target: Message, item: Item) -> float:
    """Only the map decides what is detected. Depth tells an item's own target from that of a fragment above it."""
    if (apart_m := _apart_m(target, item)) > DETECTED_M:
        return _UNMATCHED
    return math.hypot(apart_m, min(abs(_offset_m(target, item)[2]), DETECTED_M))


def _needless_digs(expected: Sequence[Match], others: Sequence[Match], unmatched: Sequence[Message]) -> int:
    """The holes with no ordnance that rank as high as the last expected ordnance item; all of them if one is missed."""
    last = min((_priority(match.target) for match in expected if _is_ordnance(match)), default=math.inf)
    harmless = [match.target for match in (*expected, *others) if match.target and not _is_ordnance(match)]
    return sum(_priority(target) >= last for target in (*harmless, *unmatched))


def _is_ordnance(match: Match) -> bool:
    return bool(match.item.get("role") == "ordnance")


def _priority(target: Message | None) -> float:
    return -math.inf if target is None or target.get("priority") is None else float(target["priority"])


def _offset_m(target: Message, item: Item) -> Floats:
    keys = ("easting", "northing", "depth")
    return np.array([math.inf if target[key] is None else target[key] - item[key] for key in keys])


def _apart_m(target: Message, item: Item) -> float:
    return math.hypot(target["easting"] - item["easting"], target["northing"] - item["northing"])


def _nearest_m(target: Message, things: Sequence[Item]) -> float:
    return min((_apart_m(target, thing) for thing in things), default=math.inf)
