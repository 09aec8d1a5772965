"""The state of the array's channels, for `health` and for alarms."""

from collections import deque
from collections.abc import Iterator
from typing import Any

from rtdaq.dsp.bridging import BRIDGED, SUBTRACTED
from rtdaq.instruments.tmgs.front_end import FrontEnd, Group
from rtdaq.instruments.tmgs.layout import SENSORS
from rtdaq.messages import Result, alarm, cleared

_RECENT_GROUPS = 20
_CLEAR_AFTER_GROUPS = 20


class Condition:
    def __init__(self, device: str, needs_temperature: bool) -> None:
        self._device, self._needs_temperature = device, needs_temperature
        self._recent: deque[Group] = deque(maxlen=_RECENT_GROUPS)
        self._alarms: dict[str, int] = {}  # How many more good groups clear each.

    def note(self, group: Group) -> tuple[tuple[str, ...], list[Result]]:
        """The flags of a group's readings, and the alarms that it raises or clears."""
        self._recent.append(group)
        troubles = {}
        if group.clipped:
            troubles["clipped"] = (
                f"clipping on {', '.join(group.clipped)}, which is bridged; slow down, and keep steel off the cart"
            )
        if group.dead:
            troubles["dead_channel"] = (
                f"no signal on {', '.join(group.dead)}, so no targets can be found; check the cable"
            )
        if self._needs_temperature and group.temperature_c is None:
            troubles["no_temperature"] = (
                "a head's temperature is unknown, so drift is not corrected; check its thermometer"
            )
        flags = tuple(troubles)
        if (total := group.readings[:, 0].sum()) != total:
            troubles["unbridged"] = (
                "too long a run of spikes or clipping to bridge; drive this ground again, more slowly"
            )
        return flags, list(self._alarms_for(troubles, group.samples[0])) if troubles or self._alarms else []

    def health(self, front_end: FrontEnd | None) -> dict[str, Any]:
        count = sum(len(group.samples) for group in self._recent)
        bridged, subtracted = (
            float(sum(group.readings[:, column].sum() for group in self._recent)) / count if count else None
            for column in (BRIDGED, SUBTRACTED)
        )
        deglitcher = front_end.deglitcher if front_end else None
        noise_nt = deglitcher.noise_nt if deglitcher else None
        temperature_c = self._recent[-1].temperature_c if self._recent else None
        return {
            "bridged": bridged,
            "subtracted": subtracted,
            "deglitch": deglitcher.mode if deglitcher else None,
            "bin_steps": deglitcher.steps if deglitcher else 0,
            "clipped": sorted({name for group in self._recent for name in group.clipped}),
            "dead": list(self._recent[-1].dead) if self._recent else [],
            "noise_nt": None if noise_nt is None else dict(zip(SENSORS, noise_nt.tolist(), strict=True)),
            "temperature_c": None if temperature_c is None else temperature_c.tolist(),
        }

    def _alarms_for(self, troubles: dict[str, str], sample: int) -> Iterator[Result]:
        for code, text in troubles.items():
            if code not in self._alarms:
                level = "alarm" if code in ("dead_channel", "unbridged") else "warning"
                yield alarm(self._device, code, f"{self._device}: {text}", level=level, sample=sample)
            self._alarms[code] = _CLEAR_AFTER_GROUPS
        for code in [code for code in self._alarms if code not in troubles]:
            self._alarms[code] -= 1
            if not self._alarms[code]:
                del self._alarms[code]
                yield cleared(self._device, code, f"{self._device}: no longer {code.replace('_', ' ')}", sample=sample)
