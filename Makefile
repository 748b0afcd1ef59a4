PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: demo docs test test-slow lint wheel bench compare shift

demo: $(READY)
	$(BIN)/python examples/quickstart.py $(if $(DATA),"$(DATA)")

docs: $(READY)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

test: $(READY)
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test-slow: $(READY)
	$(BIN)/pytest -n 2 --dist worksteal -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: $(READY)
	bash .ci/check-wheel

bench: $(READY)
	$(BIN)/python benchmarks/speed.py $(if $(ONLY),--only $(ONLY))

compare: $(READY)
	$(BIN)/python benchmarks/spreads.py
	$(BIN)/python benchmarks/lesions.py
	$(BIN)/python benchmarks/sharpness.py
	$(BIN)/python benchmarks/compare.py
	$(BIN)/python benchmarks/measurements.py
	$(BIN)/python benchmarks/folds.py
	$(BIN)/python benchmarks/outlines.py
	$(BIN)/python benchmarks/cohort.py

shift: $(READY)
	$(BIN)/python benchmarks/unusual.py
	$(BIN)/python benchmarks/shift.py
	$(BIN)/python benchmarks/readers.py

$(READY): pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -r requirements-dev.txt -e .
	touch $@
