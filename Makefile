PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
PIP := "$(BIN)/python" -m pip install --quiet --constraint constraints.txt
STAGES := core eeg boards compiler train compress export review firmware_host report cli
# In their own order the files end with quick ones, so that neither worker waits long for the other.
PYTEST := "$(BIN)/pytest" --numprocesses 2 --dist loadfile --no-loadscope-reorder
QUICK := tests/core/frontend tests/core/graph tests/eeg/corpora tests/eeg/formats tests/train/models/test_models.py \
	tests/compress/quantization --ignore tests/eeg/corpora/test_real_corpora.py

.PHONY: setup demo test test-programs quick lint

setup: .venv/installed
	@sh .ci/system-packages qemu-system-arm

demo: setup
	"$(BIN)/preictal" demo --out demo --force

test:
	@$(MAKE) --no-print-directory --jobs 2 test-programs lint .venv/tflite-runtime
	$(PYTEST)

test-programs:
	@sh .ci/system-packages qemu-system-arm arm-none-eabi-gcc cmake c++ arduino-builder ip chromium chromedriver

quick: .venv/installed-for-tests
	"$(BIN)/ruff" check .
	$(PYTEST) $(QUICK)

# mypy and import-linter want the stages inside a folder called preictal, as they are once installed.
lint: .venv/installed-for-tests
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	mkdir -p build/lint/preictal
	for stage in $(STAGES); do ln -sfn ../../../$$stage build/lint/preictal/$$stage; done
	touch build/lint/preictal/__init__.py
	cd build/lint && "$(BIN)/mypy" --config-file ../../pyproject.toml $(STAGES:%=preictal/%)
	cd build/lint && "$(BIN)/lint-imports" --no-cache ../../pyproject.toml

.venv/installed: pyproject.toml constraints.txt
	test -x .venv/bin/python || $(PYTHON) -m venv .venv
	$(PIP) torch==2.13.0
	$(PIP) --editable .
	touch $@

.venv/installed-for-tests: .venv/installed
	$(PIP) --editable ".[dev,brainflow,cluster,lsl,tensorflow,xdf,xlsx]"
	@# braindecode imports torchaudio, whose optional libraries need CUDA. Without them it runs in pure Python.
	"$(BIN)/python" -c "import torchaudio" 2>/dev/null || rm -f .venv/lib/python*/site-packages/torchaudio/lib/*.so
	touch $@

# The last tflite-runtime needs numpy 1, so it lies apart. Where it has no wheel, its one test skips.
.venv/tflite-runtime: | .venv/installed-for-tests
	-"$(BIN)/python" -m pip install --quiet --no-warn-conflicts --only-binary :all: --target $@ \
		tflite-runtime==2.14.0 numpy==1.26.4
