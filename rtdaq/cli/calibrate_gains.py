"""`rtdaq calibrate gains`."""

import math
from typing import Annotated

import typer

from rtdaq.cli.library import choose_target
from rtdaq.cli.options import Overrides, RunFolder
from rtdaq.cli.output import JsonFlag, print_json, warn
from rtdaq.errors import InputError

_Target = Annotated[str | None, typer.Option(metavar="ID", help="Which of the run's targets, if it has more than one.")]
_DOUBTS = {"poor_fit", "at_limit", "overlapping"}
_LEAST_THRESHOLDS = 10  # The ground under a fainter item would pass for errors of gain.
_ADVICE = "survey a larger or shallower item, by itself, on lines in two directions"


def calibrate_gains(
    folder: RunFolder, target: _Target = None, overrides: Overrides = None, as_json: JsonFlag = False
) -> None:
    """Measure the gains of the coils of alltem or emtg, from a few lines over one test item."""
    from rtdaq.instruments.alltem.section import AlltemSection
    from rtdaq.instruments.emtg.section import EmtgSection
    from rtdaq.office.gains import corrected_coils, last_fits
    from rtdaq.offline import recorded_config
    from rtdaq.record.reader import Recording
    from rtdaq.tracking.survey.gains import OPEN_ERROR

    recording = Recording(folder, warn)
    config = recorded_config(recording).overridden(overrides or ())
    profiles = {n: each for n, each in config.instruments.items() if isinstance(each, AlltemSection | EmtgSection)}
    if not profiles:
        raise InputError(f"gains are calibrated for alltem and emtg, and this run has {', '.join(config.instruments)}")
    if not recording.has_raw:
        raise InputError("this run kept no raw data, so its test item cannot be fitted again")
    targets, fits = last_fits(recording, config, target)
    chosen = choose_target(targets, target)
    name, device = chosen["id"], chosen["device"]
    if doubts := sorted(_DOUBTS.intersection(chosen["flags"])):
        raise InputError(f"{name} is flagged {', '.join(doubts)}, so its fit cannot show the gains: {_ADVICE}")
    if name not in fits:
        raise InputError(f"this run has many anomalies besides {name}: choose it with --target")
    if (peak := chosen["peak_v"] / fits[name].errors.unit) < _LEAST_THRESHOLDS:
        raise InputError(
            f"{name} is too faint, at {peak:.1f} times the threshold where {_LEAST_THRESHOLDS} are needed: {_ADVICE}"
        )
    coils, gains, errors, settings = corrected_coils(profiles[device], fits[name])
    rows = list(zip(coils, gains.tolist(), errors.tolist(), strict=True))
    measured = {coil: {"gain": gain, "uncertainty": error} for coil, gain, error in rows if math.isfinite(error)}
    left_open = [coil for coil in coils if coil not in measured]
    if not measured:
        raise InputError(f"the lines over {name} give no gain to {OPEN_ERROR:.0%}: {_ADVICE}")
    if as_json:
        print_json({"device": device, "target": name, "gains": measured, "open": left_open, "coils": settings})
        return
    print(f"# Gains over the settings in use, from {name}, which peaks at {peak:.0f} times the threshold.")
    for coil, gain, error in rows:
        found = f"{gain:.3f} ± {error:.3f}" if coil in measured else "left open by these lines, so it stays as it is"
        print(f"#   {coil:<14} {found}")
    print("# A gain common to all coils cannot be told from the item's size, so the mean gain stays as it is.")
    print(f"[{device}.coils]")
    for key, value in settings.items():
        text = f"{{ {', '.join(f'{k} = {v}' for k, v in value.items())} }}" if isinstance(value, dict) else value
        print(f"{key} = {text}")
