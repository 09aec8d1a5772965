"""What became of the anomalies that are not fitted targets: the unresolved, the withdrawn and the dismissed."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from rtdaq.messages import Message, counted
from rtdaq.office.report.inspection import Inspection
from rtdaq.office.survey import Survey, Unresolved

_WITHDRAWN = {
    "merged": "merged into another target",
    "ground": "explained by soil or rock",
    "faint": "under the threshold in a better fit",
    None: "with no recorded reason",
}
_DISMISSED = {"ground": "explained by soil or rock", "noise": "explained by noise"}


def on_covered_ground(anomalies: Sequence[Unresolved], inspections: Sequence[Inspection]) -> list[Unresolved]:
    places = np.reshape([each.place for each in anomalies], (-1, 2))
    covered = np.zeros(len(places), bool)
    for seen in inspections:
        if seen.ground:
            covered |= seen.ground.within(places, seen.ground.swath_m / 2)
    return [each for each, inside in zip(anomalies, covered, strict=True) if inside]


def withdrawals(survey: Survey) -> dict[str, list[str]]:
    """The ids of the withdrawn targets, by the reason in words."""
    found: dict[str, list[str]] = {}
    for target in survey.withdrawn.values():
        into = f" into {target['merged_into']}" if target.get("merged_into") else ""
        found.setdefault(_why(target), []).append(f"{target['id']}{into}")
    return found


def dismissals(dismissed: Counter[str]) -> str:
    reasons = ", ".join(f"{count:,} {_DISMISSED.get(reason, reason)}" for reason, count in dismissed.most_common())
    return f"{counted(dismissed.total(), 'pick')} above the threshold needed no target: {reasons}."


def _why(target: Message) -> str:
    reason = target.get("reason") or ("merged" if target.get("merged_into") else None)
    return _WITHDRAWN.get(reason, str(reason))
