"""Imports point one way."""

import ast
import subprocess
import sys
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
BASICS = ("rtdaq.arrays", "rtdaq.errors", "rtdaq.events", "rtdaq.messages", "rtdaq.files.schema")
OUTSIDE_WORLD = {
    "zmq",
    "socket",
    "serial",
    "nidaqmx",
    "grpc",
    "mcap",
    "threading",
    "time",
    "os",
    "subprocess",
    "random",
}


def names_imported(source):
    """Those inside functions and under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(source.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{source} has a relative import, which this test cannot follow"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imports(package):
    sources = sorted((ROOT / package).rglob("*.py"))
    assert sources
    return [(source.name, name) for source in sources for name in names_imported(source)]


def import_cycle(root, *packages):
    """The modules of one cycle, or none."""
    sources = {
        ".".join(source.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): source
        for package in packages
        for source in (root / package).rglob("*.py")
    }
    assert sources
    graph = {
        module: {name if name in sources else name.rpartition(".")[0] for name in names_imported(source)} - {module}
        for module, source in sources.items()
    }
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def test_there_is_no_import_cycle():
    assert import_cycle(ROOT, "rtdaq", "hil_sim", "harness") == []


def test_a_cycle_is_seen_through_functions_and_type_checking(tmp_path):
    (tmp_path / "cart").mkdir()
    (tmp_path / "cart" / "profile.py").write_text("def stage():\n    from cart import stage")
    (tmp_path / "cart" / "stage.py").write_text("if TYPE_CHECKING:\n    from cart.profile import Profile")
    assert set(import_cycle(tmp_path, "cart")) == {"cart.profile", "cart.stage"}


def test_reading_a_config_loads_no_instruments_stage():
    code = (
        "import sys; from rtdaq.config import load_config, profile_names; load_config(profiles=profile_names());"
        "print(*(name for name in sys.modules if name.endswith('.stage')))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["rtdaq.instruments.stage"]


@pytest.mark.parametrize("package", ["dsp", "timing", "tracking"])
def test_the_mathematics_knows_only_the_basics(package):
    allowed = (*BASICS, "rtdaq.dsp", "rtdaq.timing", "rtdaq.tracking")
    ours = [entry for entry in imports(f"rtdaq/{package}") if entry[1].startswith(("rtdaq", "hil_sim"))]
    assert [entry for entry in ours if not entry[1].startswith(allowed)] == []


@pytest.mark.parametrize("package", ["dsp", "timing", "tracking", "instruments", "pipeline"])
def test_the_pipeline_has_no_io_clock_or_threads(package):
    assert [entry for entry in imports(f"rtdaq/{package}") if entry[1].split(".")[0] in OUTSIDE_WORLD] == []


def test_the_simulator_shares_only_file_reading_with_the_daemon():
    ours = [entry for entry in imports("hil_sim") if entry[1].startswith("rtdaq")]
    assert [entry for entry in ours if not entry[1].startswith(("rtdaq.errors", "rtdaq.files"))] == []


def test_only_the_simulation_commands_know_of_the_simulator():
    users = {entry for entry in imports("rtdaq") if entry[1].startswith("hil_sim")}
    assert users <= {*imports("rtdaq/simulation"), *imports("rtdaq/cli")}


@pytest.mark.parametrize(
    ("package", "barred"),
    [
        ("tests", {"benchmarks"}),
        ("benchmarks", {"tests"}),
        ("harness", {"benchmarks", "tests"}),
        ("rtdaq", {"benchmarks", "tests", "harness"}),
        ("hil_sim", {"benchmarks", "tests", "harness"}),
    ],
)
def test_what_tests_and_benchmarks_share_is_in_the_harness(package, barred):
    assert [entry for entry in imports(package) if entry[1].split(".")[0] in barred] == []
