PYTHON ?= python3
VENV ?= .venv
PEERS ?= .venv-peers
RELEASED ?= .venv-released
BLOCH ?= .venv-bloch
BIN := $(VENV)/bin
SIMULATE := $(BIN)/psfprep-tools simulate

.PHONY: demo test lint test-reference test-oldest libraries test-image test-slurm test-handover test-bloch bench rough alarms priors claims examples descriptor pins

demo: $(VENV)/installed
	$(BIN)/psfprep bids_examples/psf demo/psf-out participant

test: $(VENV)/test-installed
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -m psfprep.runtime.precompile
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist worksteal

lint: $(VENV)/test-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Each of our own dependencies at its lower bound, in an environment of its own.
test-oldest:
	$(PYTHON) -m venv --clear build/oldest
	sed -n '/^install_requires/,/^$$/s/^ *\([a-z0-9-]*\) >=\([0-9.]*\).*/\1==\2/p' setup.cfg > build/oldest/bounds.txt
	build/oldest/bin/pip install --quiet --constraint build/oldest/bounds.txt --editable '.[test]'
	build/oldest/bin/pytest --numprocesses auto --maxprocesses 8 --dist worksteal

# The slow tests that need no other software: those on the reference data, and the longest of the others.
test-reference: $(VENV)/test-installed
	$(BIN)/pytest -m slow --numprocesses auto --dist worksteal --ignore tests/slow

# These two need root on Debian, and install what they lack.
test-image: $(VENV)/test-installed
	.ci/apt-install buildah crun mmdebstrap
	$(BIN)/pytest -m slow -rP --show-capture=stdout tests/slow/test_image.py

test-slurm: $(VENV)/test-installed
	.ci/apt-install slurm-wlm munge
	$(BIN)/pytest -m slow tests/slow/test_slurm.py

test-handover: $(VENV)/test-installed $(PEERS)/installed
	PEERS=$(PEERS) $(BIN)/pytest -m slow -rP tests/slow/test_handover.py

test-bloch: $(VENV)/test-installed $(BLOCH)/installed
	BLOCH=$(BLOCH) $(BIN)/pytest -m slow -rP --show-capture=stdout tests/slow/test_bloch.py

bench: $(VENV)/test-installed $(PEERS)/installed $(RELEASED)/installed
	$(BIN)/python -m benchmarks.speed $(PEERS) $(RELEASED) build/benchmarks

rough: $(VENV)/installed
	$(BIN)/python -m benchmarks.rough

alarms: $(VENV)/installed
	$(BIN)/python -m benchmarks.alarms build/alarms
	$(BIN)/python -m benchmarks.series_alarms build/alarms
	$(BIN)/python -m benchmarks.real_alarms ../shared

priors: $(VENV)/installed
	$(BIN)/python -m benchmarks.priors

claims: $(VENV)/installed
	$(BIN)/python -m benchmarks.claims

libraries: $(VENV)/test-installed
	$(BIN)/python -m benchmarks.libraries

REALISTIC := --phantom realistic
examples: $(VENV)/installed
	rm -rf bids_examples/psf bids_examples/fieldmap bids_examples/pepolar
	$(SIMULATE) bids_examples/psf --references psf --psf-pattern reduced --shape 56 72 10 --tesla 7 --readout-time 0.03 $(REALISTIC)
	$(SIMULATE) bids_examples/fieldmap --references phasediff --subjects 2 --shape 44 56 12 --reference-motion 1 $(REALISTIC)
	$(SIMULATE) bids_examples/pepolar --references pepolar --both-ways --spin-echo --shape 44 56 12 --volumes 2 $(REALISTIC)

descriptor: $(VENV)/installed
	$(BIN)/python -m tests.cli.descriptor > boutiques.json

# The image's exact versions. Run with Python 3.11, which the image has.
pins:
	$(PYTHON) -m venv --clear build/pins
	build/pins/bin/pip install --quiet '.[raw,validator]'
	build/pins/bin/pip list --format freeze --exclude psfprep --exclude pip --exclude setuptools > requirements-image.txt

$(VENV)/installed: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/test-installed: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(PIP_OPTIONS) --editable '.[test]'
	touch $(VENV)/installed $@

# The peers, some under the GPL, live apart from psfprep and are only ever run as programs.
$(PEERS)/installed:
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/pip install --quiet torch==2.13.0
	$(PEERS)/bin/pip install --quiet 'sdcflows==2.16.*' niimath pyhysco==0.0.4 warpkit antspyx dipy gradunwarp qsiplan==0.5.0
	$(PEERS)/bin/pip install --quiet --no-deps fmriprep==25.2.7 qsiprep==26.0.0  # only their file look-ups are run
	touch $@

# Release 0.2.0, from this repository's history.
$(RELEASED)/installed:
	rm -rf build/released && mkdir -p build/released
	git archive 5e4a08a | tar -x -C build/released
	$(PYTHON) -m venv $(RELEASED)
	$(RELEASED)/bin/pip install --quiet 'build/released/[validator]'
	touch $@

# MRzeroCore is under the AGPL, so it too lives apart and is only run.
$(BLOCH)/installed:
	$(PYTHON) -m venv $(BLOCH)
	$(BLOCH)/bin/pip install --quiet torch==2.13.0 MRzeroCore==1.2.0
	touch $@
