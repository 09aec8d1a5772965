"""`rtdaq status` and `rtdaq ctl`."""

import time
from pathlib import Path
from typing import Annotated, Any

import typer

from rtdaq.cli.options import ClientKeys, ControlEndpoint
from rtdaq.cli.output import JsonFlag, print_json, printable, warn
from rtdaq.commands import COMMANDS, check_command
from rtdaq.errors import InputError, RtdaqError, suggest
from rtdaq.publish.endpoints import DEFAULT_CONTROL

_STALE_S = 5.0
_POLL_S = 0.2


def status(control: ControlEndpoint = DEFAULT_CONTROL, keys: ClientKeys = None, as_json: JsonFlag = False) -> None:
    """Show a running daemon's health."""
    from rtdaq.publish.control import STATUS, request

    reply = request(control, STATUS, keys=keys)
    if as_json:
        print_json(reply["health"])
    else:
        from rtdaq.cli.display import print_health

        print_health(reply["health"])
    if reply["age_s"] > _STALE_S:
        raise RtdaqError(f"this health is {reply['age_s']:.0f} s old: the daemon's processing has stalled")


def ctl(
    words: Annotated[list[str], typer.Argument(metavar="COMMAND", help="One of the commands above.")],
    control: ControlEndpoint = DEFAULT_CONTROL,
    keys: ClientKeys = None,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="With `test`: store the result here as the item's reference.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    from rtdaq.publish.control import request

    name, arguments = _parse(words)
    if name == "test":
        _test(arguments, control, keys, save, as_json)
    elif save:
        raise InputError("--save goes with the command `test`")
    else:
        _print(request(control, name, arguments, keys), as_json)


def _print(reply: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(reply)
    else:
        print(printable(reply["text"]), flush=True)


def _test(arguments: dict[str, str], control: str, keys: Path | None, save: Path | None, as_json: bool) -> None:
    """Waits for the result, which decides the exit status."""
    from rtdaq.files.schema import TOML_LIMIT_BYTES, Attachment
    from rtdaq.files.text import read_text
    from rtdaq.publish.control import STATUS, request
    from rtdaq.qc.reference import parse_reference, with_item

    if save and not save.absolute().parent.is_dir():
        raise InputError(f"--save: there is no folder {save.parent}")
    stored = Attachment(str(save), read_text(save, TOML_LIMIT_BYTES)) if save and save.exists() else Attachment()
    parse_reference(stored)  # Before measuring, and so that some other file is never written over.
    before = request(control, STATUS, keys=keys)["health"]
    started = request(control, "test", arguments, keys)
    if not as_json:
        _print(started, as_json)
    while True:
        reply = request(control, STATUS, keys=keys)
        if reply["health"]["run"] != before["run"] or reply["age_s"] > _STALE_S:
            raise RtdaqError("the daemon restarted or stalled during the test")
        test = reply["health"]["test"]
        if test and test["state"] != "running" and test["number"] > (before["test"] or {}).get("number", 0):
            break
        time.sleep(_POLL_S)
    _print({"ok": test["state"] == "passed", **test}, as_json)
    if save and test["responses"]:
        draft = save.with_name(save.name + ".new")
        draft.write_text(with_item(stored, test), encoding="utf-8")
        draft.replace(save)
        warn(f"stored as the reference of {test['item']}; it applies from the next start with qc.reference = {save}")
    elif test["state"] != "passed":
        raise RtdaqError("the function test did not pass" + ", and nothing was stored" * bool(save))


def _usage(name: str) -> str:
    order = COMMANDS[name]
    argument = (order.argument or "").upper()
    if order.further:
        argument += f" {order.further[0].upper()}" + "".join(f" [{each.upper()}]" for each in order.further[1:])
    return f"{name.replace('.', ' ')} {argument if order.needs_argument or not argument else f'[{argument}]'}".strip()


ctl.__doc__ = "Give a running daemon a command.\n\n" + "\n\n".join(
    f"`{_usage(name)}`: {order.help}" for name, order in COMMANDS.items()
)


def _parse(words: list[str]) -> tuple[str, dict[str, str]]:
    for count in (2, 1):
        if (name := ".".join(words[:count]).casefold()) in COMMANDS:
            order, rest = COMMANDS[name], [word.encode(errors="replace").decode() for word in words[count:]]
            # Each argument is one word, but for the last, which is all that is left.
            keys = (order.argument or "text", *order.further)
            texts = [*rest[: len(keys) - 1], " ".join(rest[len(keys) - 1 :])]
            arguments = {key: text for key, text in zip(keys, texts, strict=False) if text}
            check_command(name, arguments)
            return name, arguments
    given = " ".join(words[:2])
    raise InputError(f"unknown command {given!r}; {suggest(given, (name.replace('.', ' ') for name in COMMANDS))}")
