"""From a waveform to the columns that targets are fitted to."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from rtdaq.dsp.gates import gate
from rtdaq.instruments.alltem.chain import filter_gains
from rtdaq.instruments.alltem.schedule import plan_picks
from rtdaq.instruments.alltem.section import AlltemSection
from rtdaq.tracking.models.gates import Gates

GATES = 6


class Gating:
    """The rows of `weights` give `gated`, then the late gate less each decay gate, and then the late gate itself.

    Leakage and the soil's susceptibility give square waves, so only that last row holds any of them.
    """

    def __init__(self, profile: AlltemSection, rate_hz: float) -> None:
        period = profile.schedule().period_samples
        samples, times = period // 2, plan_picks(profile.picks, profile.filters, period, rate_hz)
        edges_s = np.geomspace(max(times.early_gate_s[0], 1 / rate_hz / 2), times.late_gate_s[0], GATES + 1)
        spans = [times.early_gate_s, *pairwise(edges_s), times.late_gate_s]
        *early, late = (gate(samples, start_s * rate_hz, end_s * rate_hz) for start_s, end_s in spans)
        self.weights = np.vstack([late - np.array(early), late])
        middles_s = np.sqrt(edges_s[:-1] * edges_s[1:])
        self.gates = Gates(middles_s, np.arange(samples) / rate_hz, -self.weights[1:-1], period / 2 / rate_hz)
        times_s = np.append(np.mean(times.early_gate_s), middles_s)
        self.all_gates = replace(self.gates, times_s=times_s, weights=-self.weights[:-1])  # With that of `gated` first.
        self.soil = self.all_gates.soil_decay
        # For white noise: what the gates leave of it, over what the filter leaves in a difference of two picks.
        passed = np.square(np.abs(filter_gains(profile.filters, period, rate_hz))).mean()
        self.noise_share = math.sqrt(np.square(self.weights[0]).sum() / (2 * passed))
