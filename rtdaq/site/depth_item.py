"""The item for which a depth of detection is worked out, and what each instrument would read of it."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from rtdaq.arrays import Floats, Records
from rtdaq.errors import InputError, suggest
from rtdaq.files.schema import TOML_LIMIT_BYTES, Attachment
from rtdaq.files.text import read_text
from rtdaq.instruments.matching import MatchSettings, supplied_entries
from rtdaq.instruments.profile import Profile
from rtdaq.instruments.tmgs.dig_list import MISMATCH
from rtdaq.site.site import Site
from rtdaq.tracking.classify.library import Entry, read_entries
from rtdaq.tracking.classify.orientations import moments, polarizabilities
from rtdaq.tracking.models.forward import Model
from rtdaq.tracking.models.magnetic import Fluxgates, TotalField

DEFAULT_ITEM = "37 mm projectile"


def site_entries(site: Site) -> list[Entry]:
    """The libraries that the site's runs were matched against, the latest first, and then the supplied one."""
    profiles = (profile for run in reversed(site.runs()) for profile in run.config.instruments.values())
    settings = dict.fromkeys(getattr(profile, "targets", None) for profile in profiles)
    own = (entry for each in settings if isinstance(each, MatchSettings) for entry in each.entries())
    return list(dict.fromkeys((*own, *supplied_entries())))


def find_item(site: Site, name: str, library: Path | None = None) -> Entry:
    """In that library first, and then in the site's."""
    own = read_entries(Attachment(str(library), read_text(library, TOML_LIMIT_BYTES))) if library else []
    return choose_item(name, [*own, *site_entries(site)])


def choose_item(name: str, entries: Iterable[Entry]) -> Entry:
    """The first of that name, in any case and spacing; or the only one whose name begins so, such as `60mm`."""
    known: dict[str, Entry] = {}
    for entry in entries:
        known.setdefault(_plain(entry.name), entry)
    wanted = _plain(name)
    found = [known[wanted]] if wanted in known else [each for key, each in known.items() if key.startswith(wanted)]
    if len(found) != 1:
        names = [each.name for each in found or known.values()]
        raise InputError(f"the library has no one item called {name[:100]!r}; {suggest(name, names)}")
    return found[0]


def amounts_of(item: Entry, profile: Profile, model: Model, soundings: Records) -> Floats:
    """Orientation × the model's amounts."""
    if isinstance(model, TotalField):
        return moments(item, model.strength_nt * model.direction)
    if isinstance(model, Fluxgates):
        fields_nt = (soundings["rotation"] @ soundings["leaking"][..., None])[..., 0] / MISMATCH
        return moments(item, np.nanmedian(fields_nt, axis=0))
    return polarizabilities(item, profile.gates(profile.daq.rate_hz, first=0))  # type: ignore[attr-defined]


def _plain(name: str) -> str:
    return "".join(name.casefold().split())
