PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow test-lowest test-newest lint docs check-device check-compilers

demo: $(VENV)/.base
	$(BIN)/python -m jaxcov

test: $(VENV)/.dev
	$(BIN)/python -m pytest -m "not slow"

test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest -m slow

# All the tests again, in an environment of its own with every lower bound of pyproject.toml pinned.
test-lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	sed -nE 's/.*"([a-z-]+)>=([0-9.]+)[",].*/\1==\2/p' pyproject.toml | grep -v setuptools > $(VENV)-lowest/pins.txt
	$(VENV)-lowest/bin/python -m pip install --quiet --constraint $(VENV)-lowest/pins.txt --editable ".[dev]"
	$(VENV)-lowest/bin/python -m pytest

# And with the newest release of every dependency. The newest JAX needs a recent Python.
# pyproject.toml makes an error of any DeprecationWarning from jaxcov or JAX.
test-newest:
	$(NEWEST_PYTHON) -m venv $(VENV)-newest
	$(VENV)-newest/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager --editable ".[dev]"
	$(VENV)-newest/bin/python -m pytest

# Needs only the package, with the extra for your GPU or TPU: make check-device EXTRA=cuda13
check-device: $(VENV)/.base
	$(if $(EXTRA),$(BIN)/python -m pip install --quiet --editable ".[$(EXTRA)]")
	$(BIN)/python benchmarks/check_device.py

# What the real TPU and GPU compilers make of the main calls, with no device. Their two environments
# take 5.5 GB. To choose works or profile them: make check-compilers WORKS="estimate batch --profile"
#
# The TPU library is made for a cloud machine, so the compilers run without a network. Where
# `unshare` is missing or not allowed, as on macOS and in many containers, this stops before it
# installs anything. Set OFFLINE to another command that takes the network away, or to nothing on a
# machine that has none.
OFFLINE ?= unshare -n $(if $(filter 0,$(shell id -u)),,--map-root-user)

check-compilers:
	@$(OFFLINE) true || { echo "Cannot run without a network; see OFFLINE in the Makefile." >&2; exit 1; }
	$(MAKE) $(VENV)-tpu/.compiler $(VENV)-cuda13/.compiler
	$(OFFLINE) $(VENV)-tpu/bin/python benchmarks/compilers.py tpu $(WORKS)
	$(OFFLINE) $(VENV)-cuda13/bin/python benchmarks/compilers.py cuda $(WORKS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual as a site, in build/html. Any warning, such as a broken link, fails the build.
docs: $(VENV)/.docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs \
		--doctree-dir build/doctrees . build/html

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

# An environment with one accelerator's compiler. The stem names the extra that holds it.
$(VENV)-%/.compiler: pyproject.toml
	$(PYTHON) -m venv $(VENV)-$*
	$(VENV)-$*/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@
