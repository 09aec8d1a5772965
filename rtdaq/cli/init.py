"""`rtdaq init`."""

from typing import Annotated

import typer


def init(
    profiles: Annotated[
        list[str], typer.Argument(metavar="PROFILE", help="alltem, tmgs, emtg, mtads, magnetometer or locator.")
    ],
) -> None:
    """Print a commented config with every setting at its default."""
    from rtdaq.config import VERSION, load_config
    from rtdaq.files.template import commented_toml

    sections = load_config(profiles=profiles).sections()
    print("# Every setting is at its default, so any line may be left out. `rtdaq check FILE` tests the file.")
    print(f"version = {VERSION}\n{commented_toml(sections)}", end="")
