"""The dig list: one entry for each item, however many lines passed it."""

from dataclasses import dataclass
from typing import Any

from rtdaq.arrays import Floats
from rtdaq.messages import Result, notice, unresolved
from rtdaq.tracking.survey.grid import ByPlace

UNRESOLVED = "unresolved"
UNRESOLVED_PRIORITY = 0.9
_CELL_M = 2.0
_NAMED_PLACES = 100


@dataclass(eq=False, slots=True)
class Target:
    position: Floats
    fields: dict[str, Any]
    flags: tuple[str, ...]


class TargetList:
    """Ids are never used again. Past `capacity` the oldest targets are forgotten here, and stay on published lists."""

    def __init__(self, name: str, capacity: int = 50_000) -> None:
        self._name, self._capacity = name, capacity
        self._targets: dict[str, Target] = {}
        self._places: ByPlace[Target] = ByPlace(_CELL_M)
        self._issued = 0

    def __len__(self) -> int:
        return len(self._targets)

    def __contains__(self, target_id: object) -> bool:
        return target_id in self._targets

    def near(self, position: Floats, radius_m: float) -> list[Target]:
        return self._places.near(position, radius_m)

    def put(self, target_id: str | None, position: Floats, fields: dict[str, Any], flags: tuple[str, ...]) -> Result:
        """A new target, or what is now known of one."""
        if target_id is None:
            self._issued += 1
            target_id = f"{self._name}-{self._issued}"
        self._forget(target_id)
        fields = {"id": target_id, "easting": float(position[0]), "northing": float(position[1]), **fields}
        if UNRESOLVED in flags:
            fields["priority"] = UNRESOLVED_PRIORITY
        self._targets[target_id] = target = Target(position, fields, flags)
        self._places.put(target, position)
        if len(self._targets) > self._capacity:
            self._forget(next(iter(self._targets)))
        return Result("target", dict(fields), self._name, flags=flags)

    def withdraw(self, target_id: str, reason: str, merged_into: str | None = None) -> Result:
        target = self._targets[target_id]
        self._forget(target_id)
        fields = target.fields | {"reason": reason, "merged_into": merged_into}
        return Result("target", fields, self._name, flags=(*target.flags, "withdrawn"))

    def warnings(self) -> list[Result]:
        """Of the targets that are still unresolved."""
        places = [each.position[:2].tolist() for each in self._targets.values() if UNRESOLVED in each.flags]
        text = unresolved(self._name, len(places))
        warning = notice(UNRESOLVED, text, level="warning", device=self._name, places=places[:_NAMED_PLACES])
        return [warning] if places else []

    def _forget(self, target_id: str) -> None:
        if target := self._targets.pop(target_id, None):
            self._places.discard(target)
