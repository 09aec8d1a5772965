"""The part of an item's response that does not decay, which only a permeable item has."""

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking.models.gates import Gates
from rtdaq.tracking.survey.window import Window

_SOIL_LIKENESS = 0.14  # How far the ground's own changes may look like an item to every channel at once.
_LEAST_STEEL_SHARE, _MOST_METAL_SHARE = 0.45, 6.0
_VAGUEST_SHARE = 1.0  # Steel's is about this, so a vaguer one that seems to stand out is the soil's.


def static_shares(window: Window, signals: Floats, static: Floats) -> list[tuple[float, float]]:
    """How much of each item's decay (item × sounding × channel) the `static` column holds, and the uncertainty of that.

    Soil and leakage are in that column too. They are smooth along a pass, so the fit is to the changes from sounding to
    sounding. They are unlike from channel to channel, so each pass of each channel has its own weight, as one witness.
    """
    drives, channels = window.soundings.drives, static.shape[1]
    runs = window.passes * (drives.max() + 1) + drives
    order = np.argsort(runs, kind="stable")
    runs, known = runs[order], window.known[order]
    usable = known[1:] & known[:-1] & (runs[1:] == runs[:-1])[:, None]
    witnesses = np.unique((runs[1:, None] * channels + np.arange(channels))[usable], return_inverse=True)[1]
    if len(witnesses) < 10 * len(signals):
        return [(0.0, np.inf)] * len(signals)
    basis, changes = np.diff(signals[:, order], axis=1)[:, usable], np.diff(static[order], axis=0)[usable]
    left, counts, floor = changes, np.bincount(witnesses), 2 * float(np.square(window.records["noise"]).mean())
    for _ in range(3):
        variances = np.bincount(witnesses, np.square(left)) / counts + floor
        # A witness with few soundings may lie level by chance.
        weights = 1 / (variances + np.sort(variances)[len(counts) // 2] / counts)[witnesses]
        pulls = basis * weights
        inverse = np.linalg.inv(pulls @ basis.T + 1e-12 * np.eye(len(basis)))
        shares = inverse @ (pulls @ changes)
        left = changes - shares @ basis
    scatter = np.linalg.norm(inverse @ np.array([np.bincount(witnesses, pull * left) for pull in pulls]), axis=1)
    alike = _SOIL_LIKENESS * np.sqrt(np.abs(inverse.diagonal()) * (weights @ np.square(left)))
    return list(zip(shares.tolist(), np.hypot(scatter, alike).tolist(), strict=True))


def is_ferrous(static_share: tuple[float, float] | None, decay: Floats) -> bool | None:
    """Late in a ramp a permeable item's moment follows the field, and any other's still lags it or has gone."""
    if static_share is None:
        return None
    share, uncertainty = static_share
    if uncertainty > _VAGUEST_SHARE:
        return None
    if share > max(0.2, 3 * uncertainty):
        return True
    if share < -0.3 - 3 * uncertainty and abs(decay[-1]) < 0.1 * abs(decay[0]):
        return True  # The eddy currents have died, so this is a static part too, whatever its sign.
    return False if share < 0.15 and share + 3 * uncertainty < _LEAST_STEEL_SHARE else None


def is_rock(
    static_share: tuple[float, float] | None, shape: str | None, decay: Floats, noise: float, gates: Gates
) -> bool:
    """A viscous rock decays as soil does, keeps nine tenths of its magnetization, and answers as a ball.

    A rock leaves the dig list, so its decay must also be unlike steel's. That of a faint source is like anything's.
    `noise` is that of one gate of the `decay`.
    """
    if static_share is None or shape not in (None, "ball") or static_share[0] - 2 * static_share[1] < _MOST_METAL_SHARE:
        return False
    as_soil, as_steel = (
        float(np.linalg.norm(decay - form * (form @ decay) / (form @ form)))
        for form in (gates.soil_decay, gates.steel_decay)
    )
    return as_soil < 5 * noise + 0.03 * float(np.linalg.norm(decay)) and as_steel**2 - as_soil**2 > (5 * noise) ** 2
