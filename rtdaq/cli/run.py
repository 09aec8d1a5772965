"""`rtdaq run` and `rtdaq demo`."""

import gc
import json
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtdaq.cli.options import ConfigFile, Overrides, Profiles, ScenarioFile, positive
from rtdaq.cli.qc import DEFAULT_PORT, page_process
from rtdaq.errors import InputError

if TYPE_CHECKING:
    from rtdaq.config import Config

Duration = Annotated[
    float | None, typer.Option(metavar="S", callback=positive, help="Stop after this many seconds of data.")
]
Record = Annotated[Path | None, typer.Option(metavar="DIR", help="Record under this folder. Default: recordings.")]
Stream = Annotated[str | None, typer.Option("--pub", metavar="EP", help="Publish here: tcp://HOST:PORT or ipc://PATH.")]
SiteFolder = Annotated[
    Path | None, typer.Option("--site", metavar="DIR", help="Start from what this site knows, and add to it.")
]
Control = Annotated[str | None, typer.Option(metavar="EP", help="Take commands here.")]


def run(
    config: ConfigFile = None,
    profile: Profiles = None,
    sim: Annotated[
        bool, typer.Option("--sim", help="Start the simulated cart and use it in place of hardware.")
    ] = False,
    scenario: ScenarioFile = None,
    duration: Duration = None,
    record: Record = None,
    pub: Stream = None,
    control: Control = None,
    site: SiteFolder = None,
    overrides: Overrides = None,
) -> None:
    """Acquire, process, record and publish, until Ctrl-C."""
    if scenario and not sim:
        raise InputError("--scenario describes the simulator, so it needs --sim")
    _run(
        config, profile, _assignments(overrides, record, pub, control), duration, sim=sim, scenario=scenario, site=site
    )


def demo(
    profile: Profiles = None,
    scenario: ScenarioFile = None,
    duration: Duration = None,
    record: Record = None,
    pub: Stream = None,
    control: Control = None,
    port: Annotated[
        int, typer.Option(metavar="N", min=0, max=65535, help="The QC page's port. If the default is busy, any other.")
    ] = DEFAULT_PORT,
    site: SiteFolder = None,
    overrides: Overrides = None,
) -> None:
    """Drive the simulated cart over a calibration grid on rough ground, with the live QC page. It needs no hardware."""
    scenario = scenario or Path(str(files("hil_sim") / "scenarios" / "rough.toml"))
    assignments = _assignments(overrides, record, pub, control)
    _run(None, profile, assignments, duration, sim=True, scenario=scenario, site=site, page_port=port)


def _run(
    path: Path | None,
    profiles: list[str] | None,
    assignments: Sequence[str],
    duration_s: float | None,
    *,
    sim: bool,
    scenario: Path | None,
    site: Path | None,
    page_port: int | None = None,
) -> None:
    with ExitStack() as stack:
        end = stack.enter_context(_ended_by_signals())
        from rtdaq.config import load_config

        config = load_config(path, profiles or (), assignments)
        facts, page = {}, None
        if site is not None:
            from rtdaq.site.site import Site

            Site(site).close()  # A wrong one is refused before anything is started.
            facts["Site"] = str(site)
        if page_port is not None:  # It starts up while the simulator does.
            page = stack.enter_context(page_process(config.publish.endpoint, config.control.endpoint, page_port))
        if sim:
            config = stack.enter_context(_simulated(config, scenario, assignments))
        if page:
            facts["QC page"] = address = page()
            print(f"Open the QC page at {address}", flush=True)
        _acquire(config, end, duration_s, facts | ({"Hardware": "simulated"} if sim else {}), site)


def _assignments(overrides: list[str] | None, record: Path | None, pub: str | None, control: str | None) -> list[str]:
    flags = {"record.directory": record and str(record), "publish.endpoint": pub, "control.endpoint": control}
    assignments = [f"{key}={json.dumps(text, ensure_ascii=False)}" for key, text in flags.items() if text is not None]
    return [*(["record.enabled=true"] if record else []), *(overrides or ()), *assignments]


@contextmanager
def _simulated(config: "Config", scenario: Path | None, assignments: Sequence[str]) -> Iterator["Config"]:
    """The config pointed at a running simulator. `--set` still wins, so the receiver can be a real one."""
    from rtdaq.simulation.launch import launch

    acquisitions = [profile.acquisition() for profile in config.instruments.values()]
    counters = {name: profile.pps.counter for name, profile in config.instruments.items()}
    with launch(acquisitions, scenario, counters=counters) as simulator:
        addresses = [f"{plan.device}.daq.server={simulator.server}" for plan in acquisitions if plan.has_boards]
        addresses += [f"{name}.port={path}" for name, path in simulator.ports.items()]
        yield config.overridden([*addresses, *assignments])


@contextmanager
def _ended_by_signals() -> Iterator[threading.Event]:
    """A signal asks for an orderly end, which ramps the transmitter down; a second one does not cut that short."""
    end = threading.Event()
    numbers = [signal.SIGINT, signal.SIGTERM, signal.SIGQUIT]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # Under nohup, a closed terminal must not end the run.
        numbers.append(signal.SIGHUP)
    before = {number: signal.signal(number, lambda *_: end.set()) for number in numbers}
    try:
        yield end
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _acquire(
    config: "Config", end: threading.Event, duration_s: float | None, facts: dict[str, str], site: Path | None
) -> None:
    from rtdaq.cli.display import live_status
    from rtdaq.daemon.daemon import run_daemon

    # A burst should reach its subscribers within 5 ms. By default a thread may keep the interpreter for all of that,
    # and a full collection of the imported modules' objects takes ten times as long.
    sys.setswitchinterval(0.0005)
    gc.freeze()
    with live_status({**facts, "Stream": config.publish.endpoint}) as observe:
        run_daemon(config, end, observe, duration_s, site)
