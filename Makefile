PYTHON ?= python3
VENV ?= .venv
# The CuPy build for the tests. Where the driver is older than CUDA 13, pass CUDA=cuda12; for none, CUDA=.
# macOS has none.
CUDA ?= $(if $(filter Darwin,$(shell uname -s)),,cuda13)
COMMA := ,
BIN := $(VENV)/bin
# pip compiles no module; Python compiles those that are imported, and must be free to keep them.
unexport PYTHONDONTWRITEBYTECODE
# An idle BLAS thread that spins takes a core from another worker. In the files' own order, the longest start early.
PYTEST := OPENBLAS_THREAD_TIMEOUT=4 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-quick test-oldest lint docs bench clean

demo: $(VENV)/.has-demo
	$(BIN)/python examples/diamonds.py
	$(BIN)/python examples/flights.py

test: $(VENV)/.has-test
	$(PYTEST) $(ARGS)

test-quick: $(VENV)/.has-test
	$(PYTEST) -m "not slow" $(ARGS)

# The oldest allowed versions go ahead of the environment's own, which saves a second copy of PyTorch and CuPy.
test-oldest: $(VENV)/.has-test $(VENV)/oldest
	PYTHONPATH=$(abspath $(VENV)/oldest) $(PYTEST) -m "not slow" $(ARGS)

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --quiet --strict

lint: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.has-test $(VENV)/.has-bench
	$(BIN)/python -m bench $(ARGS)

clean:
	rm -rf $(VENV) build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/oldest: .ci/oldest.txt | $(BIN)/python
	rm -rf $@
	$(BIN)/python -m pip install --quiet --no-compile --no-warn-conflicts --target $@ --requirement $<

$(VENV)/.has-test: EXTRAS = test$(if $(CUDA),$(COMMA)test-$(CUDA))
$(VENV)/.has-bench: EXTRAS = bench
$(VENV)/.has-docs: EXTRAS = docs
# The demo takes CuPy only where there is a GPU to use it on.
$(VENV)/.has-demo: EXTRAS = demo$(shell nvidia-smi -L >/dev/null 2>&1 && echo ,$(CUDA))

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$(EXTRAS)]"
	touch $@
