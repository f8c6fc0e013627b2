# Each target makes its own virtual environment first.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: detect serve demo test quick lint

# `make detect IMAGE=photo.jpg` scores a photograph of your own.
SAMPLE := runs/cat.png

detect: $(VENV)/.product $(if $(IMAGE),,$(SAMPLE))
	$(BIN)/rolebreak detect --model=smolvlm --image="$(or $(IMAGE),$(SAMPLE))" --html=runs/detection.html
	@echo "The reasons for each score are in runs/detection.html."

# A photograph by Stefan van der Walt (CC0), which ships with scikit-image.
$(SAMPLE): | $(VENV)/.product
	$(BIN)/pip install --quiet scikit-image
	mkdir -p runs
	$(BIN)/python -c 'from skimage import data, io; io.imsave("$@", data.cat())'

serve: $(VENV)/.serve
	$(BIN)/rolebreak serve

demo: $(VENV)/.product
	$(BIN)/rolebreak demo --workdir=runs/demo

test: $(VENV)/.test
	$(BIN)/pytest -q -n 2 --dist loadfile

quick: $(VENV)/.test
	$(BIN)/pytest -q -n 2 --dist loadfile --quick

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.serve $(VENV)/.test $(VENV)/.lint: $(VENV)/.%: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
