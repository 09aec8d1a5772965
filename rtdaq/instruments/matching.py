"""Which library an induction instrument matches its targets against."""

from functools import cache
from importlib import resources
from typing import Annotated

from msgspec import Meta

from rtdaq.errors import InputError
from rtdaq.files.schema import Attachment, Section
from rtdaq.tracking.classify.library import Entry, read_entries

SUPPLIED = "modelled.toml"


class MatchSettings(Section, frozen=True):
    """An instrument's `targets` table adds its own settings to these."""

    library: Annotated[Attachment, Meta(description="Your own items: a file from `rtdaq library add`.")] = Attachment()
    supplied_library: Annotated[
        bool, Meta(description="Whether the supplied items, which are modelled, are matched besides.")
    ] = True

    def __post_init__(self) -> None:
        try:
            read_entries(self.library)
        except InputError as error:
            raise ValueError(f"library: {error}") from None

    def entries(self) -> list[Entry]:
        return [*read_entries(self.library), *(supplied_entries() if self.supplied_library else ())]


@cache
def supplied_entries() -> tuple[Entry, ...]:
    text = resources.files("rtdaq.tracking.classify").joinpath(SUPPLIED).read_text("utf-8")
    return tuple(read_entries(Attachment(SUPPLIED, text)))
