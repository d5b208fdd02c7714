BIN := .venv/bin
# Two workers with one BLAS thread each. WORKERS=0 runs the tests in one process.
WORKERS ?= 2
PYTEST := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest -q -n $(WORKERS) --dist worksteal
# A study is a module of studies/paper with a function `run`.
STUDIES := $(subst _,-,$(basename $(notdir $(shell grep -l '^def run\b' studies/paper/*.py))))

.PHONY: help setup demo lint test regression lowest devices benchmark gallery api studies $(STUDIES)

help:
	@echo "make demo        the modes of a silicon rod and of its deformations, with figures in results/demo"
	@echo "make test        the tests"
	@echo "make regression  compare with independent reference values"
	@echo "make lowest      solve with the lowest versions of the dependencies that we allow"
	@echo "make devices     resonators from the literature, each with its time and memory"
	@echo "make gallery     solve and draw the devices of docs/gallery.md, and rewrite its table"
	@echo "make api         rewrite docs/api from the docstrings"
	@echo "make lint        ruff and mypy"
	@echo "make studies     every study, or one of: $(STUDIES)"
	@echo "make benchmark   time and memory beside NGSolve; ONLY=growth, say, runs another benchmark"
	@echo "make setup       only the set-up, which each of the others does first"

setup:
	@sh scripts/setup.sh

demo: setup
	$(BIN)/qnm-fem solve studies/examples/silicon-rod.toml --out results/demo
	$(BIN)/qnm-fem deform results/demo/modes.h5 --out results/demo

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: setup
	$(PYTEST)

regression: setup
	$(PYTEST) -m regression --durations 0 --durations-min 5

lowest: setup
	sh scripts/lowest.sh

devices: setup
	$(BIN)/python -m studies.benchmarks devices

ONLY ?= contest
benchmark: setup
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -r .venv/requirements.txt ngsolve ikarus-rcwa
	$(BIN)/python -m studies.benchmarks $(ONLY)

gallery: setup
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/python -m studies.manual gallery

api: setup
	$(BIN)/python -m studies.manual api

studies: $(STUDIES)

$(STUDIES): setup
	$(BIN)/qnm-fem study $@ --out results/$@
