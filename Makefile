PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo test lint docs tutorials bench gpu-check

demo: $(READY)
	$(BIN)/torchclust analyze golub --out demo-results --seed 0 --overwrite

test: $(READY)
	$(BIN)/pytest -q -n 2 --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/mkdocs build --strict

tutorials: $(READY)
	$(BIN)/python -m tests.pages

bench: $(READY)
	$(BIN)/python -m benchmarks.speed $(QUICK:%=--quick) $(CORPUS:%=--data %)
	$(BIN)/python -m benchmarks.models $(QUICK:%=--quick)
	$(BIN)/python -m benchmarks.inputs beside_plain

gpu-check: $(READY)
	$(BIN)/python -m benchmarks.gpu_check

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt torch==2.13.0
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@
