# Each target makes its own environment. Only Python 3.11 or later and make are needed.
PYTHON ?= python3
STUDY ?= ieee118-wind

# Python compiles and keeps the few modules that it imports, sooner than pip compiles them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test lint docs benchmark clean

run: .venv/ready
	@.venv/bin/fwsolve rates $(STUDY)

test: .venv-dev/ready
	OPENBLAS_NUM_THREADS=1 .venv-dev/bin/python -m pytest -n auto --maxprocesses 8 --dist loadfile

lint: .venv-dev/ready
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy

docs: .venv-dev/ready
	.venv-dev/bin/mkdocs build
	@echo "Open build/site/index.html"

benchmark: .venv-dev/ready
	.venv-dev/bin/python -m benchmarks $(ONLY)

clean:
	rm -rf .venv .venv-dev build

.venv-dev/ready: EXTRAS = [test,docs]
.venv/ready .venv-dev/ready: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("Python 3.11 or later is needed. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile --editable ".$(EXTRAS)"
	@touch $@
