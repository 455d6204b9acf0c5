# Each target builds the virtual environment that it needs.
PYTHON ?= python3

.PHONY: demo test test-exhaustive compile-check lint benchmark

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@

demo: .venv-examples/ready
	.venv-examples/bin/python examples/colour_network.py

test: .venv-test/ready
	.venv-test/bin/python -m pytest -q -n 2 --dist worksteal -m "not exhaustive"

test-exhaustive: .venv-test/ready
	.venv-test/bin/python -m pytest -q -n 2 --dist worksteal -m exhaustive

compile-check: .venv-devices/ready
	tests/devices/run .venv-devices/bin/python $(ARGS)

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

# make benchmark NAME=sinkhorn ARGS="--sizes 256"
NAME ?= sinkhorn
benchmark: .venv-benchmarks/ready
	.venv-benchmarks/bin/python benchmarks/$(NAME).py $(ARGS)
