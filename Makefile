PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
# Packages are compiled on first import instead of at install, so that result must be kept.
unexport PYTHONDONTWRITEBYTECODE
export PATH := $(BIN):$(PATH)
# Notebooks run side by side, and would only slow each other with threads of their own.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

.PHONY: demo test lint fresh site notebooks export test-baselines test-install reproduce benchmark

demo: .venv/core.stamp
	$(BIN)/cbate demo --report nhefs-report.html

test: lint fresh
	$(ONE_THREAD) $(BIN)/nbdev-test
	$(ONE_THREAD) $(BIN)/pytest --quiet --numprocesses 2
	$(MAKE) site

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Exports into a copy, so that a stale module is reported and not quietly repaired.
fresh: .venv/dev.stamp
	@copy=$$(mktemp -d) && trap 'rm -rf "$$copy"' EXIT && \
	cp -R nbs cbate_nb pyproject.toml _quarto.yml "$$copy" && (cd "$$copy" && $(BIN)/nbdev-export) && \
	diff -r -x __pycache__ cbate_nb "$$copy/cbate_nb" || { echo "The export is stale. Run: make export"; exit 1; }

export: .venv/dev.stamp
	$(BIN)/ruff format --quiet .
	$(BIN)/nbdev-export

notebooks: export
	$(ONE_THREAD) $(BIN)/nbdev-test --save
	$(BIN)/nbdev-clean

site: .venv/dev.stamp .venv/katex.stamp
	$(ONE_THREAD) $(BIN)/python .ci/build_site.py

test-baselines: .venv/dev.stamp .venv/baselines.stamp
	$(BIN)/pytest --quiet -m baselines

test-install: .venv/dev.stamp
	$(BIN)/pytest --quiet -m install

# IHDP=path/to/replications.npz uses the published replications instead of simulated ones.
DATA := $(if $(IHDP),--data "$(IHDP)")
QUICK := nam mlp difference least-squares weights
reproduce: .venv/baselines.stamp
	$(BIN)/cbate reproduce ihdp $(DATA) --methods $(QUICK)
	$(BIN)/cbate reproduce ihdp $(DATA) --methods all ablations --replications 50
	$(BIN)/cbate reproduce ihdp $(DATA) --protocol split --methods $(QUICK)
	$(BIN)/cbate reproduce ihdp $(DATA) --protocol split --replications 50
	$(BIN)/cbate reproduce acic2016
	$(BIN)/cbate reproduce kang-schafer --methods $(QUICK) ablations paper-mlp paper-mlp-plain bart doubleml
	for design in ate att binary blocks; do $(BIN)/cbate reproduce coverage-$$design --methods nam || exit 1; done

benchmark: .venv/baselines.stamp
	$(BIN)/cbate benchmark

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core.stamp: settings.ini pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/katex.stamp: constraints.txt | $(BIN)/python
	$(INSTALL) --no-deps djangocms-katex
	touch $@

.venv/%.stamp: settings.ini pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@
