"""Simulated runs, live daemons and scoring, which the tests and the benchmarks share. It is not installed."""
