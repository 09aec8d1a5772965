"""A scenario: everything about a simulated survey that the daemon has to find out for itself."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta, structs

from hil_sim.arrays import Floats
from hil_sim.build import BuildSettings
from hil_sim.clutter import FragmentSettings, RocksSettings
from hil_sim.daqmx.settings import BoardSettings
from hil_sim.faults import Fault
from hil_sim.geology import GeologySettings
from hil_sim.gnss.log import ReceiverLog
from hil_sim.gnss.pps import PpsSettings
from hil_sim.gnss.receiver import ReceiverSettings
from hil_sim.oscillator import OscillatorSettings
from hil_sim.rigs import rig_names, rig_settings
from hil_sim.rigs.rig import RigSettings
from hil_sim.route import RouteSettings
from hil_sim.site import Site, SiteSettings
from hil_sim.soil import SoilSettings
from hil_sim.targets import GRID_LIMIT, GridSettings, ItemSettings, TargetSettings
from hil_sim.terrain import TerrainSettings
from hil_sim.waypoints import read_waypoints
from rtdaq.errors import InputError, suggest
from rtdaq.files.schema import Place, Section, build, known_items, read_toml, versioned

VERSION = 1
_FOLDER = Path(__file__).parent / "scenarios"


class ScenarioSettings(Section, frozen=True):
    """The tables of a scenario file, apart from the one that each instrument declares."""

    seed: Annotated[int, Meta(ge=0, description="The same seed gives the same noise, clocks and grid.")] = 1
    start: Annotated[datetime, Meta(description="UTC at scenario time 0.")] = datetime(
        2026, 5, 1, 16, 30, 0, 637_219, UTC
    )
    site: SiteSettings = SiteSettings()
    route: RouteSettings = RouteSettings()
    receiver: ReceiverSettings = ReceiverSettings()
    pps: PpsSettings = PpsSettings()
    oscillators: OscillatorSettings = OscillatorSettings()
    targets: Annotated[tuple[TargetSettings, ...], Meta(max_length=GRID_LIMIT, description="Single items.")] = ()
    grid: GridSettings = GridSettings()
    items: ItemSettings = ItemSettings()
    fragments: FragmentSettings = FragmentSettings()
    rocks: RocksSettings = RocksSettings()
    terrain: TerrainSettings = TerrainSettings()
    soil: SoilSettings = SoilSettings()
    geology: GeologySettings = GeologySettings()
    build: BuildSettings = BuildSettings()
    boards: Annotated[dict[str, BoardSettings], Meta(description="The boards, by device name.")] = {}  # noqa: RUF012
    faults: Annotated[tuple[Fault, ...], Meta(max_length=10_000, description="What goes wrong, and when.")] = ()

    def __post_init__(self) -> None:
        if not 1980 <= self.start.year < 2080:
            raise ValueError("start must be in the years 1980 to 2079")


class Scenario(ScenarioSettings, frozen=True):
    rigs: dict[str, RigSettings] = {}  # noqa: RUF012 (the running instruments, in order)
    log: ReceiverLog | None = None
    waypoints: Floats | None = None


def load_scenario(path: Path | None, instruments: Sequence[str]) -> Scenario:
    """The file laid over the default scenario of these instruments; that default itself for None."""
    if path is None:
        return build_scenario({}, instruments)
    return build_scenario(read_toml(path), instruments, Place(str(path), path.parent))


def build_scenario(table: Mapping[str, Any], instruments: Sequence[str], place: Place | None = None) -> Scenario:
    """As `load_scenario`, from the tables of a file."""
    place = place or Place("scenario")
    rigs: dict[str, RigSettings] = {}
    for name in instruments:
        kind = rig_settings(name)
        if kind is None:
            raise InputError(f"the simulator has no instrument '{name}'; {suggest(name, rig_names())}")
        rigs[name] = kind()
    settings = ScenarioSettings()
    for path in (_FOLDER / f"{name}.toml" for name in ("default", *reversed(instruments))):
        if path.exists():
            settings = _lay_over(settings, rigs, read_toml(path), Place(str(path), _FOLDER))
    settings = _lay_over(settings, rigs, table, place)
    start = settings.start.astimezone(UTC) if settings.start.tzinfo else settings.start.replace(tzinfo=UTC)
    log = None
    if settings.receiver.log:
        try:
            log = ReceiverLog(place.folder / Path(settings.receiver.log).expanduser(), start, settings.receiver.baud)
        except InputError as error:
            raise (place / "receiver" / "log").error(str(error)) from None
    waypoints = None
    if settings.route.plan:
        try:
            waypoints = read_waypoints(place.folder / Path(settings.route.plan).expanduser(), Site(settings.site))
        except InputError as error:
            raise (place / "route" / "plan").error(str(error)) from None
    tables = {**structs.asdict(settings), "start": log.start if log else start}
    return Scenario(**tables, rigs=rigs, log=log, waypoints=waypoints)


def _lay_over(
    base: ScenarioSettings, rigs: dict[str, RigSettings], table: Mapping[str, Any], place: Place
) -> ScenarioSettings:
    """`base` with the table's values. The instruments' tables go into `rigs`."""
    names = ScenarioSettings.__struct_fields__
    table = versioned(table, place, "scenario", VERSION, required=False)
    keys = {key.strip().casefold() for key in table}
    # Listing the rigs imports them all, which most scenarios have no need of.
    others = rigs if keys <= {*names, *rigs} else rig_names()
    items = known_items(table, (*names, *others), place)
    for name in others:
        if name in items and (kind := rig_settings(name)):
            section = build(kind, items.pop(name), place / name, rigs.get(name))
            if name in rigs:
                rigs[name] = section
    if "targets" in items or "grid" in items:
        # Whoever says what is buried means that and nothing else.
        grid = base.grid if "grid" in items else GridSettings()
        base = structs.replace(base, targets=(), grid=grid)
    return build(ScenarioSettings, items, place, base)
