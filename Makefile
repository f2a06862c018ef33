# Every target sets up what it needs in .venv, from the versions in requirements.lock.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --constraint requirements.lock

.PHONY: run test lint docs export outputs bench study

run: .venv/run  # compare the two scores under a small TinyGPT on the built-in sample
	$(BIN)/sigbpe compare --model gpt --vocab-size 600 --steps 1000 --seeds 2 --no-equal-tpc -o sigbpe-report

test: lint
	OMP_NUM_THREADS=1 $(BIN)/python tools/run_notebooks.py
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2

lint: .venv/dev
	$(BIN)/python tools/export.py --check
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

docs: .venv/dev  # the site, in _site/; needs npm for KaTeX
	$(BIN)/python tools/build_site.py

export: .venv/dev  # sigbpe/ and README.md from the notebooks
	$(BIN)/python tools/export.py

outputs: export  # rerun the notebooks and save the outputs that the site shows
	$(BIN)/python tools/run_notebooks.py --save
	$(BIN)/python tools/export.py

bench: .venv/bench  # all of it takes about 20 minutes; SECTIONS="train encode" picks some
	$(BIN)/python tools/bench.py $(SECTIONS)
	$(BIN)/python tools/run_notebooks.py --save nbs/results/benchmarks.ipynb

study: .venv/dev  # resumes if it is stopped
	SIGBPE_RECOMPUTE=1 $(BIN)/python tools/run_notebooks.py nbs/results/study.ipynb
	rm -r nbs/results/records/study && mv nbs/results/recomputed/study nbs/results/records/study
	$(BIN)/python tools/run_notebooks.py --save nbs/results/study.ipynb

# torch goes first and alone, so that pip takes the pinned build and nothing else pulls in another.
.venv/run: requirements.lock settings.ini
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(PIP) torch
	$(PIP) --editable .
	touch $@

.venv/dev: .venv/run
	$(PIP) --editable '.[lm,hf,tiktoken,parquet,cluster,dev]'
	touch $@

.venv/bench: .venv/dev
	$(PIP) --editable '.[bench]'
	touch $@
