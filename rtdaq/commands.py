"""The table of operators' commands. The control socket, `rtdaq ctl` and the page all go by it."""

import math
from dataclasses import dataclass
from typing import Any

from rtdaq.errors import InputError, suggest

TEXT_LIMIT = 2000
NAME_LIMIT = 80

DEEPEST_DIG_M = 20.0
DIG_KINDS = ("ordnance", "fragment", "scrap", "seed", "rock", "nothing")  # For buttons. Any other word will do too.

STOPPED = "recording stopped"
PAUSES = (STOPPED, "transmitter_start")  # The causes of the gaps that commands make.


@dataclass(frozen=True)
class Order:
    help: str
    acknowledgement: str
    argument: str | None = None  # It is text.
    needs_argument: bool = False
    further: tuple[str, ...] = ()  # The other arguments of a command that has several.


COMMANDS = {
    "record.start": Order("Start recording.", "Recording started"),
    "record.stop": Order("Stop recording. Results are still published.", "Recording stopped"),
    "line.start": Order("Start a line, and end the one before.", "Line started", argument="name"),
    "line.end": Order("End the line that was started.", "Line ended"),
    "background": Order("Take the background again. Stand over empty ground.", "Taking the background"),
    "test": Order("Compare a standard item's response with its reference.", "Function test started", argument="item"),
    "acknowledge": Order("Acknowledge the alarms. Those that have ended leave the list.", "Alarms acknowledged"),
    "transmitter.on": Order("Switch the transmitter on, also after a trip.", "Switching the transmitter on"),
    "transmitter.off": Order("Switch the transmitter off.", "Switching the transmitter off"),
    "note": Order("Add a note to the recording.", "Note", argument="text", needs_argument=True),
    "dig": Order(
        "Record what was dug at a target of the site.",
        "Dig recorded",
        argument="id",
        needs_argument=True,
        further=("kind", "depth_m", "note"),
    ),
    "dig.undo": Order("Take back a target's last dig result.", "Dig undone", argument="id", needs_argument=True),
}


def check_command(name: str, arguments: dict[str, Any]) -> None:
    order = COMMANDS.get(name)
    if order is None:
        raise InputError(f"unknown command {name[:100]!r}; {suggest(name, COMMANDS)}")
    for key, value in arguments.items():
        if key != order.argument and key not in order.further:
            names = ", ".join(f"`{each}`" for each in (order.argument, *order.further))
            raise InputError(f"{name} takes " + (f"only {names}" if order.argument else "no argument"))
        limit = TEXT_LIMIT if key in ("text", "note") else NAME_LIMIT
        if key == "depth_m":
            dig_depth_m(value)
        elif not isinstance(value, str) or len(value) > limit:
            raise InputError(f"{name}: `{key}` must be text of at most {limit} characters")
    if name == "dig" and not arguments.get("kind", "").strip():
        raise InputError(f"dig needs `kind`, such as {', '.join(DIG_KINDS)}")
    if order.needs_argument and not arguments.get(order.argument or "", "").strip():
        raise InputError(f"{name} needs `{order.argument}`")


def dig_depth_m(value: object) -> float | None:
    """From a number, or from text as it was typed. None and empty text mean that it was not measured."""
    if value is None or (isinstance(value, str) and not value.strip()):
        return None
    try:
        depth_m = math.nan if isinstance(value, bool) else float(str(value).replace(",", "."))
    except ValueError:
        depth_m = math.nan
    if not 0 <= depth_m <= DEEPEST_DIG_M:
        raise InputError(f"a dig's depth is in metres, from 0 to {DEEPEST_DIG_M:g}, not {str(value)[:40]!r}")
    return depth_m


def acknowledgement(name: str, arguments: dict[str, Any]) -> str:
    said = COMMANDS[name].acknowledgement if name in COMMANDS else name
    return ": ".join([said, *filter(None, (str(value) for value in arguments.values() if value is not None))])
