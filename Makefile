# Each target does its own set-up, in .venv, and can be run again.
PYTHON ?= python3
BIN := .venv/bin
BUILD_INPUTS := pyproject.toml setup.py $(wildcard streamfilt/engine/kernel/* streamfilt/live/child/hosts/*.[ch])
PIP_INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
PYTEST := $(BIN)/python -m pytest --numprocesses auto --dist worksteal
# Without cached bytecode, every process that a test starts would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo panel test test-slow test-all lint sanitize check-install test-lowest bench fuzz pictures
.PHONY: test-tools test-windows test-arm64 test-ffmpeg9 test-newest-python

demo: .venv/.core
	@$(BIN)/python scripts/demo.py

panel: .venv/.control
	$(BIN)/streamfilt live --config configs/voice.toml --input samples/voice.wav \
		--output "$(or $(OUTPUT),none)" --control $(or $(PORT),8080)

test: test-tools
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: test-tools
	$(PYTEST) -m slow $(ARGS)

test-all: test test-slow

test-windows test-arm64 test-ffmpeg9 test-newest-python: test-%: test-tools
	scripts/test_on.sh $* $(ARGS)

lint: .venv/.all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	for system in linux win32 darwin; do $(BIN)/mypy --platform $$system || exit; done

sanitize: .venv/.all
	scripts/sanitize.sh $(BIN)/python

check-install: .venv/.all
	scripts/check_install.sh $(BIN)/python

test-lowest: test-tools
	scripts/test_lowest.sh $(BIN)/python $(ARGS)

bench: test-tools
	$(BIN)/python benchmarks/speed.py $(ARGS)

fuzz: .venv/.all
	$(PIP_INSTALL) atheris
	$(BIN)/python scripts/fuzz_wav.py $(or $(ARGS),--seconds 180)

pictures: test-tools
	@scripts/system_packages.sh pictures
	for name in designs change adaptive panel report; do $(BIN)/python -m scripts.draw_$$name || exit; done

test-tools: .venv/.all
	@scripts/system_packages.sh test
	@scripts/unpack_pulseaudio.sh .venv

.venv/.created:
	@scripts/system_packages.sh build $(PYTHON)
	$(PYTHON) -m venv .venv
	@touch $@

.venv/.core: $(BUILD_INPUTS) | .venv/.created
	$(PIP_INSTALL) --editable .
	@touch $@

.venv/.control: $(BUILD_INPUTS) | .venv/.created
	$(PIP_INSTALL) --editable ".[control]"
	@touch $@ .venv/.core

.venv/.all: $(BUILD_INPUTS) | .venv/.created
	$(PIP_INSTALL) --editable ".[all,test,dev]"
	@touch $@ .venv/.core .venv/.control
