PYTHON ?= python3

.PHONY: compiled demo test bench accuracy fuzz spark docs lowest

demo: .venv/demo.installed compiled
	.venv/bin/python examples/flights.py

test: .venv/test.installed compiled
	ci/test.sh

bench: .venv/bench.installed compiled
	.venv/bin/python -m benchmarks $(ONLY)

accuracy: .venv/bench.installed compiled
	.venv/bin/python -m benchmarks.accuracy

fuzz: .venv/test.installed
	ci/fuzz.sh

spark: .venv/spark.installed compiled
	.venv/bin/python examples/spark_exchange.py
	.venv/bin/pytest --quiet tests/interop/against_spark.py

docs: .venv/docs.installed compiled
	.venv/bin/python docs/reference.py build/reference

lowest:
	PYTHON=$(PYTHON) ci/lowest.sh

# This compiles only the modules whose source has changed.
compiled: .venv/tools.ready
	.venv/bin/python setup.py --quiet build_ext --inplace

.venv/tools.ready: pyproject.toml
	test -d .venv || $(PYTHON) -m venv .venv
	.venv/bin/python building/toolchain.py > $@.txt
	.venv/bin/python -m pip install --quiet --requirement $@.txt
	touch $@

.venv/%.installed: .venv/tools.ready
	.venv/bin/python -m pip install --quiet --no-build-isolation --editable ".[$*]"
	touch $@
