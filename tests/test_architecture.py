"""Imports point one way."""

import ast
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


def imports(package):
    sources = sorted((ROOT / package).rglob("*.py"))
    assert sources
    for source in sources:
        for node in ast.walk(ast.parse(source.read_text())):
            if isinstance(node, ast.Import):
                yield from ((source.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{source} has a relative import, which this test cannot follow"
                yield from ((source.name, f"{node.module}.{alias.name}") for alias in node.names)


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
        ("harness", {"benchmarks", "tests"}),
        ("rtdaq", {"benchmarks", "tests", "harness"}),
        ("hil_sim", {"benchmarks", "tests", "harness"}),
    ],
)
def test_what_tests_and_benchmarks_share_is_in_the_harness(package, barred):
    assert [entry for entry in imports(package) if entry[1].split(".")[0] in barred] == []
