"""`rtdaq locate`: fit a source to each shot of a CSV file."""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtdaq.cli.output import JsonFlag, print_json, printable, warn
from rtdaq.errors import InputError

if TYPE_CHECKING:
    from rtdaq.tracking.inversion.fits import SourceFit
    from rtdaq.tracking.inversion.observations import Observations

_UNSOLVED = {
    "too_few_readings": "too few readings: a fit needs 6, or 5 with --moment",
    "no_signal": "every reading is zero",
    "singular": "its readings cannot place a source; are they all at one position?",
}
# As typed, or as a spreadsheet or numpy.savetxt writes one. A label such as 007 is not.
_WHOLE_NUMBER = re.compile(r"(0|-?[1-9][0-9]{0,14})([.,]0+)?|-?[0-9]\.[0-9]{6,}e\+0[0-9]")
_HEADING = f"{'x (m)':>13}{'y (m)':>13}{'z (m)':>11}{'± (m)':>10}{'moment (A·m²)':>15}{'tilt (°)':>10}{'misfit':>9}"


def locate(
    csv: Annotated[
        Path,
        typer.Argument(metavar="CSV", help="Columns shot,x,y,z,bx,by,bz in m and nT. An empty cell is not measured."),
    ],
    loop: Annotated[
        float | None, typer.Option(metavar="SIDE", help="Fit a square loop with this side in m, not a point dipole.")
    ] = None,
    moment: Annotated[float | None, typer.Option(metavar="M", help="The moment's size in A·m², if known.")] = None,
    noise: Annotated[
        float | None,
        typer.Option(metavar="NT", help="A reading's standard deviation in nT. By default the residuals give it."),
    ] = None,
    yaw: Annotated[
        float | None,
        typer.Option(metavar="DEG", help="The loop's turn from the x axis, anticlockwise from above, if known."),
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Fit a magnetic source to each shot of readings, with no starting guess."""
    from rtdaq.tracking.inversion.fits import fit_transmitter

    for option, value in (("--loop", loop), ("--moment", moment), ("--noise", noise)):
        if value is not None and not 1e-30 <= value <= 1e30:
            raise InputError(f"{option} must be a positive number between 1e-30 and 1e30, not {value:g}")
    if yaw is not None and (loop is None or not abs(yaw) <= 360):
        raise InputError("--yaw needs --loop, and an angle between -360 and 360")
    yaw_rad = None if yaw is None else math.radians(yaw)
    shots, unplaced = _read_shots(csv)
    labels = _labels(list(shots))
    width = min(max(len(printable(shot)) for shot in (*shots, "shot")), 30)
    if not json:
        print(f"{'shot':{width}}{_HEADING}  flags")
    solved = 0
    for label, (shot, observations) in zip(labels, shots.items(), strict=True):
        fit = fit_transmitter(observations, side_m=loop or 0.0, moment_am2=moment, yaw_rad=yaw_rad, noise_nt=noise)
        if shot in unplaced:
            fit.flags += ("unplaced_readings",)
        if json:
            print_json({"shot": label, **_record(fit)})
        else:
            print(f"{printable(shot):{width}}{_columns(fit):{len(_HEADING)}}  {' '.join(fit.flags)}".rstrip())
        if fit.source is None:
            warn(f"shot {shot[:40]}: {_UNSOLVED[fit.flags[0]]}")
        solved += fit.source is not None
    if not solved:
        raise InputError(f"no shot of {csv} could be solved")


def _read_shots(path: Path) -> tuple[dict[str, "Observations"], set[str]]:
    """Each shot's readings, in order of first appearance; and the shots with a reading that has no position."""
    import numpy as np

    from rtdaq.files.table import read_table
    from rtdaq.tracking.inversion.observations import Observations

    table = read_table(path, ("shot", "x", "y", "z", "bx", "by", "bz"))
    positions = np.column_stack([table.numbers(name) for name in ("x", "y", "z")])
    fields = np.column_stack([table.numbers(name) for name in ("bx", "by", "bz")])
    rows: dict[str, list[int]] = {}
    for row, shot in enumerate(table.texts("shot")):
        if not shot:
            raise InputError(f"{table.where(row)}: the row names no shot")
        rows.setdefault(shot, []).append(row)
    lost = np.isnan(positions.sum(axis=1)) & (np.isfinite(fields).sum(axis=1) > 0)
    shots = {shot: Observations.of_vectors(positions[own], fields[own]) for shot, own in rows.items()}
    return shots, {shot for shot, own in rows.items() if lost[own].any()}


def _labels(shots: list[str]) -> list[int] | list[str]:
    """As integers, if that loses nothing."""
    numbers = [float(shot.replace(",", ".")) for shot in shots if _WHOLE_NUMBER.fullmatch(shot)]
    whole = [int(number) for number in numbers if number.is_integer()]
    return whole if len(set(whole)) == len(shots) else shots


def _record(fit: "SourceFit") -> dict[str, Any]:
    return {
        "position": fit.position,
        "moment": fit.moment,
        "covariance": fit.covariance,
        "misfit": fit.misfit,
        "rms_nt": fit.rms_nt,
        "tilt_deg": None if fit.source is None else math.degrees(fit.source.tilt_rad),
        "rival": fit.rival,
        "flags": fit.flags,
    }


def _columns(fit: "SourceFit") -> str:
    if fit.source is None:
        return ""
    x, y, z = fit.source.position
    spread = "?" if fit.covariance is None else f"{math.sqrt(abs(fit.covariance.trace())):.2g}"
    size, tilt_deg = math.hypot(*fit.source.moment), math.degrees(fit.source.tilt_rad)
    return f" {x:12.4f} {y:12.4f} {z:10.4f} {spread:>9} {size:14.4g} {tilt_deg:9.1f} {fit.misfit:8.2g}"
