"""Reads bursts against a background from quiet ground, once that has replaced the one that was taken."""

from dataclasses import replace

import numpy as np

from rtdaq.dsp.background import Background
from rtdaq.instruments.alltem.axis import Reading
from rtdaq.instruments.alltem.chain import Chain
from rtdaq.instruments.alltem.channels import SIGNALS


class Mending:
    def __init__(self, chain: Chain, drift_share: float, drift_limit_v: float) -> None:
        self._chain, self._drift_share, self._drift_limit_v = chain, drift_share, drift_limit_v
        self._backgrounds: dict[str, tuple[Background, set[str]]] = {}  # By axis, each with what clipped in it.
        self._retaken: set[str] = set()

    def mend(self, quiet: list[list[Reading]]) -> None:
        for readings in quiet:
            background = Background.of([each.whole for each in readings], self._drift_share)
            self._backgrounds[readings[0].axis] = background, {name for each in readings for name in each.clipping}

    def read(self, reading: Reading) -> Reading:
        """It serves until the operator's next background is whole."""
        if "taking_background" in reading.flags:
            self._retaken.add(reading.axis)
        elif reading.axis in self._retaken:
            self._retaken.remove(reading.axis)
            self._backgrounds.pop(reading.axis, None)
        if reading.axis not in self._backgrounds:
            return reading
        background, in_background = self._backgrounds[reading.axis]
        assert background.value is not None
        volts, rows = reading.whole - background.value, len(reading.whole)
        signals = np.zeros((len(SIGNALS), volts.shape[1]))  # The chain works on all its inputs at once.
        signals[:rows] = volts
        picks, sums, gated = self._chain.values(signals)[:, :rows].copy()
        clipped = tuple(name for name in reading.combinations if name in in_background or name in reading.clipping)
        flags = (*(flag for flag in reading.flags if flag != "clipped"), *["clipped"] * bool(clipped))
        if flags or np.abs(gated).max() > self._drift_limit_v:
            background.hold()
        else:
            background.follow(reading.whole)
        noise = self._chain.noise(signals)[:rows]
        return replace(
            reading, volts=volts, picks=picks, sums=sums, gated=gated, noise=noise, clipped=clipped, flags=flags
        )
