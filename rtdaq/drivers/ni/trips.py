"""Watching the coil current for a reason to stop transmitting."""

import numpy as np
from msgspec import Struct

from rtdaq.arrays import Counts
from rtdaq.drivers.plan import Drive
from rtdaq.events import Channel

# Fewer samples over the limit than this, in one read, are taken for a spike on the monitor.
OVER_SAMPLES = 3
# A coil is open if it carries less than this part of the current that was asked of it...
OPEN_FRACTION = 0.2
# ...over as much charge as the peak current moves in this time.
OPEN_WINDOW_S = 0.01
OPEN_CHECK_RATE_HZ = 10_000


class Trip(Struct, frozen=True):
    """Why a transmitter is off. Where that is a fault, `text` says what happened."""

    code: str
    text: str = ""


WAITING = Trip("waiting for the operator")
SWITCHED_OFF = Trip("operator")
TAKEN = Trip("outputs_taken", "another program, such as `rtdaq safe`, stopped the outputs")
# For each kind of fault, what to do before switching on again.
REMEDIES = {
    "over_current": "look for a short circuit, and check the amplifier's gain",
    "open_coil": "check the coil's cable and the amplifier's power",
    TAKEN.code: "find out why, and see that nobody is working on a coil",
}


class CurrentGuard:
    def __init__(self, drive: Drive, monitor: Channel, rate_hz: float, drive_delay_s: float) -> None:
        self._settings, self._monitor = drive.settings, monitor
        lag = round((monitor.delay_s + drive_delay_s) * rate_hz)
        self._asked_a = np.roll(np.abs(drive.amps), lag)
        self._coil = np.zeros(drive.amps.size, int) if drive.coil is None else np.roll(drive.coil, lag)
        self._stride = max(1, int(rate_hz / OPEN_CHECK_RATE_HZ))
        self._window = self._asked_a.max() * OPEN_WINDOW_S * rate_hz / self._stride
        self._asked, self._carried = np.zeros((2, self._coil.max() + 1))
        limit_v = drive.settings.current_limit_a * drive.settings.monitor_v_per_a
        low, high = sorted((volts - monitor.scaling[0]) / monitor.scaling[1] for volts in (-limit_v, limit_v))
        # A clipped monitor could hide any current.
        self._low, self._high = max(round(low), monitor.clip_counts[0]), min(round(high), monitor.clip_counts[1])

    def check(self, first: int, counts: Counts) -> Trip | None:
        """`first` counts from the start of the drive."""
        if np.count_nonzero((counts <= self._low) | (counts >= self._high)) >= OVER_SAMPLES:
            peak_a = np.abs(self._monitor.volts(counts)).max() / self._settings.monitor_v_per_a
            limit_a = self._settings.current_limit_a
            return Trip("over_current", f"the coil current reached {peak_a:.1f} A or more (limit {limit_a:g} A)")
        places = np.arange(first, first + counts.size, self._stride) % self._coil.size
        carried_a = np.abs(self._monitor.volts(counts[:: self._stride])) / self._settings.monitor_v_per_a
        self._asked += np.bincount(self._coil[places], self._asked_a[places], self._asked.size)
        self._carried += np.bincount(self._coil[places], carried_a, self._asked.size)
        for coil in np.flatnonzero(self._asked > self._window):
            share = self._carried[coil] / self._asked[coil]
            self._asked[coil] = self._carried[coil] = 0.0
            if share < OPEN_FRACTION:
                return Trip("open_coil", f"coil {coil + 1} carries {share:.0%} of its current: open, or no amplifier")
        return None
