PYTHON ?= python3
BIN := .venv/bin
KERNELS := setup.py $(wildcard ext/*/*)

# With this set, every process that a test starts would compile its imports anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs clean dev-packages kernels

demo: .venv/installed
	$(BIN)/rtdaq demo

# Three workers fill two cores, since the one with the real-time tests mostly waits (see tests/conftest.py).
# A virtual machine that is paused for seconds overflows the simulated boards, as it would real ones, and fails the
# tests that run in real time. So what fails is run once more, alone.
test: .venv/installed-dev
	$(BIN)/pytest -n 3 --dist loadgroup --no-loadscope-reorder \
		|| $(BIN)/pytest --last-failed --last-failed-no-failures none

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed
	$(BIN)/python docs/write_settings.py > docs/settings.md

clean:
	rm -rf .venv build *.egg-info rtdaq/*.so rtdaq/*/*.so

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "rtdaq needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml $(KERNELS) | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	@$(BIN)/python -m compileall -q rtdaq hil_sim
	@touch $@

# The packages are fetched while the kernels compile.
.venv/installed-dev: pyproject.toml $(KERNELS) | $(BIN)/python
	@$(MAKE) --no-print-directory --jobs 2 dev-packages kernels
	@$(BIN)/python -m compileall -q rtdaq hil_sim
	@touch $@ .venv/installed

# Most of their modules are never imported, so each is byte-compiled at its first import instead.
dev-packages:
	@$(BIN)/python -c 'import tomllib; project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
		print(*project["dependencies"], *project["optional-dependencies"]["dev"], sep="\n")' > .venv/requirements.txt
	$(BIN)/pip install --quiet --no-compile --requirement .venv/requirements.txt

kernels:
	$(BIN)/pip install --quiet --no-deps --editable .
