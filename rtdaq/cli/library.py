"""`rtdaq library add`, `model` and `list`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtdaq.cli.options import RunFolder, positive
from rtdaq.cli.output import JsonFlag, print_json, printable, warn
from rtdaq.errors import InputError, suggest

if TYPE_CHECKING:
    from rtdaq.messages import Message
    from rtdaq.tracking.classify.library import Entry

_Library = Annotated[Path, typer.Option("-o", "--library", metavar="FILE", help="The library; made if it is missing.")]
_Name = Annotated[str, typer.Option(metavar="TEXT", help="What a target that matches it is called.")]
_Clutter = Annotated[bool, typer.Option("--clutter", help="It is not ordnance, so a match does not raise a priority.")]
_LISTED_AT_S = 5e-4


def library_add(
    folder: RunFolder,
    library: _Library,
    name: _Name,
    target: Annotated[
        str | None, typer.Option(metavar="ID", help="Which of the run's targets, if it has more than one.")
    ] = None,
    clutter: _Clutter = False,
) -> None:
    """Add a test item to a library, from a run that passed over it on two or three lines."""
    from rtdaq import offline
    from rtdaq.events import Armed
    from rtdaq.record.reader import Recording
    from rtdaq.tracking.classify.entries import measured_entry
    from rtdaq.tracking.classify.library import DOUBTS

    text = _text_to_extend(library, name)
    recording = Recording(folder, warn)
    latest = {each["id"]: each for each in offline.replay(recording) if each["topic"] == "target"}
    chosen = choose_target([each for each in latest.values() if "withdrawn" not in each["flags"]], target)
    if doubts := sorted((DOUBTS | {"partial_polarizability"}).intersection(chosen["flags"])):
        raise InputError(
            f"{chosen['id']} is flagged {', '.join(doubts)}, so it is no reference: "
            "survey the item again, by itself and not deep, on lines in two directions"
        )
    profile = offline.recorded_config(recording).instruments[chosen["device"]]
    rates = (each.rate_hz for each in recording.events() if isinstance(each, Armed) and each.device == profile.name)
    gates = profile.gates(next(rates, profile.daq.rate_hz))  # type: ignore[attr-defined]
    note = f"{chosen['id']} of run {recording.header.run}, {chosen['depth']:.2f} m deep"
    curves = chosen["polarizability"]
    _append(
        library, text, measured_entry(name, curves, gates, ordnance=not clutter, ferrous=chosen["ferrous"], note=note)
    )


def library_model(
    library: _Library,
    name: _Name,
    diameter: Annotated[float, typer.Option(metavar="M", callback=positive, help="In metres.")],
    length: Annotated[float, typer.Option(metavar="M", callback=positive, help="In metres; more than the diameter.")],
    conductivity: Annotated[float, typer.Option(metavar="S/M", callback=positive, help="Default: steel's.")] = 5e6,
    permeability: Annotated[float, typer.Option(metavar="MU", callback=positive, help="Relative.")] = 70.0,
    clutter: _Clutter = False,
) -> None:
    """Add an item that you have no sample of, modelled as a solid spheroid."""
    from msgspec import structs

    from rtdaq.tracking.classify.entries import modelled_entry

    text = _text_to_extend(library, name)
    if not (diameter >= 0.005 and 1.01 * diameter <= length <= min(3, 100 * diameter)):
        raise InputError("--diameter must be at least 0.005 m, and --length 1.01 to 100 times that and at most 3 m")
    if not (1e5 <= conductivity <= 1e8 and 1 <= permeability <= 1e4):
        raise InputError("--conductivity must be between 1e5 and 1e8 S/m, and --permeability between 1 and 10000")
    entry = modelled_entry(name, diameter, length, conductivity, permeability)
    _append(library, text, structs.replace(entry, ordnance=not clutter))


def library_list(
    library: Annotated[Path | None, typer.Argument(metavar="FILE", help="Default: the supplied library.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """List a library's items, with their principal polarizabilities 0.5 ms after a field is switched off."""
    from msgspec import structs

    from rtdaq.files.schema import TOML_LIMIT_BYTES, Attachment
    from rtdaq.files.text import read_text
    from rtdaq.instruments.matching import supplied_entries
    from rtdaq.tracking.classify.library import read_entries

    entries = read_entries(Attachment(str(library), read_text(library, TOML_LIMIT_BYTES))) if library else None
    if not as_json:
        print(f"{'name':<28}{'source':<10}{'kind':<10}{'cm³ at 0.5 ms':>27}  note")
    for entry in supplied_entries() if entries is None else entries:
        if as_json:
            print_json(structs.asdict(entry))
            continue
        left = [math.exp(-_LISTED_AT_S / seconds) for seconds in entry.time_constants_s]
        sizes = "".join(f"{1e6 * sum(map(float.__mul__, left, row)):>9.4g}" for row in entry.amplitudes_m3)
        kind = "ordnance" if entry.ordnance else "clutter"
        print(f"{printable(entry.name):<27} {entry.source:<10}{kind:<10}{sizes}  {printable(entry.note)}")


def choose_target(targets: "list[Message]", wanted: str | None) -> "Message":
    from rtdaq.targets import UNRESOLVED_MEANS, is_unresolved

    by_id = {each["id"]: each for each in targets if "polarizability" in each and not is_unresolved(each)}
    unresolved = [each["id"] for each in targets if is_unresolved(each)]
    if wanted in unresolved or (wanted is None and unresolved and not by_id):
        raise InputError(
            f"{wanted or unresolved[0]} is unresolved ({UNRESOLVED_MEANS}), so it has no polarizability: "
            "survey the item again, by itself, on lines that pass over it"
        )
    if not by_id:
        raise InputError("this run has no target with a polarizability")
    if wanted is None and len(by_id) == 1:
        return next(iter(by_id.values()))
    if wanted is None:
        raise InputError(f"this run has {len(by_id)} targets: choose one with --target, such as {next(iter(by_id))}")
    if wanted not in by_id:
        raise InputError(f"this run has no target {wanted[:100]!r}; {suggest(wanted, by_id)}")
    return by_id[wanted]


def _text_to_extend(library: Path, name: str) -> str:
    from rtdaq.files.schema import TOML_LIMIT_BYTES, Attachment
    from rtdaq.files.text import read_text
    from rtdaq.tracking.classify.library import HEADER, read_entries

    if not (name.strip() and len(name) <= 100 and name.isprintable()):
        raise InputError("--name must be 1 to 100 printable characters")
    if not library.parent.is_dir():
        raise InputError(f"cannot write {library}: there is no folder {library.parent}")
    text = read_text(library, TOML_LIMIT_BYTES) if library.exists() else ""
    text = text if text.strip() else HEADER
    read_entries(Attachment(str(library), text))
    return text


def _append(library: Path, text: str, entry: "Entry") -> None:
    """The user's comments stay, and the file is replaced only by one that reads."""
    from rtdaq.files.schema import Attachment
    from rtdaq.tracking.classify.library import read_entries

    text = f"{text.rstrip()}\n\n{entry.toml()}"
    count = len(read_entries(Attachment(str(library), text)))
    home = library.resolve()
    draft = home.with_name(home.name + ".new")
    draft.write_text(text, encoding="utf-8")
    draft.replace(home)
    print(f"Added {entry.name} to {library}, as item {count}. Name the file in your instrument's targets.library.")
