PYTHON ?= python3

.PHONY: demo test bench accuracy fuzz spark docs lowest

demo: .venv/demo.installed
	.venv/bin/python examples/flights.py

test: .venv/test.installed
	ci/test.sh

bench: .venv/bench.installed
	.venv/bin/python -m benchmarks $(ONLY)

accuracy: .venv/bench.installed
	.venv/bin/python -m benchmarks.accuracy

fuzz: .venv/test.installed
	ci/fuzz.sh

spark: .venv/spark.installed
	.venv/bin/python examples/spark_exchange.py
	.venv/bin/pytest --quiet tests/interop/against_spark.py

docs: .venv/docs.installed
	.venv/bin/python docs/reference.py build/reference

lowest:
	PYTHON=$(PYTHON) ci/lowest.sh

.venv/bin/python:
	$(PYTHON) -m venv .venv

.venv/%.installed: pyproject.toml | .venv/bin/python
	.venv/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@
