PYTHON ?= python3
PORT ?= 8000
PRECISION ?= fp32
MODEL ?=
ARGS ?=
GPU_EDITION ?= datacentre

BIN := .venv/bin
SCCM := $(BIN)/sccm
PIP := $(BIN)/pip install --quiet --disable-pip-version-check --no-compile -c requirements/constraints.txt
NO_RUNTIME := $(BIN)/pip uninstall --quiet --yes onnxruntime onnxruntime-gpu
MODEL_FLAG := $(if $(MODEL),--model "$(MODEL)")
DECLARED := pyproject.toml lite/setup.py $(wildcard requirements/*.txt)
# OpenVINO is used only on x86 processors.
FAST_CPU := $(if $(filter x86_64,$(shell uname -m)),[openvino])
# The shipped models and any export run without torch. Another checkpoint needs it, and so does an fp16 ONNX file.
FOR_MEDIUM := $(if $(filter medium,$(MODEL)),.venv/.medium)
FOR_MODEL := .venv/$(if $(filter-out compact medium %.onnx %.engine,$(lastword $(MODEL))),.whole,.base) $(FOR_MEDIUM)
FOR_ONNX := $(if $(filter fp32,$(PRECISION)),$(FOR_MODEL),.venv/.whole $(FOR_MEDIUM))
HAS_GPU ?= $(shell nvidia-smi -L >/dev/null 2>&1 && echo yes)
# The data-centre edition of TensorRT needs a GPU to build. That for RTX does not.
EDITION ?= $(if $(HAS_GPU),datacentre,rtx)
# pycolmap has no wheel for Linux on Arm, so there the images are emulated.
DOCKER_BUILD := docker build --platform linux/amd64 $(if $(filter medium,$(MODEL)),--build-arg MODEL=medium)
STAMPS := $(addprefix .venv/.,base medium whole train paper bench dev)
PARTS := backends base benchmarks export geometry model products runtime samples server sfm trainer
# pip leaves compiling to the first import, so that must be allowed to keep its work.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: serve test pytest lint test-gpu gpu-check install-gpu install-rtx assets train weights ablation export-onnx export-trt bench \
	ready paper-check docker docker-gpu browser

serve: $(FOR_MODEL)
	$(SCCM) serve --port $(PORT) $(MODEL_FLAG) $(ARGS)

# Installing and type-checking keep only one core busy, so other work runs beside them.
test:
	@$(MAKE) --no-print-directory -j2 lint pytest

pytest: .venv/.dev .venv/.rtx browser
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

# mypy cannot follow setuptools' package-dir, so it reads a tree of links laid out as installed.
lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@rm -rf build/typed && mkdir -p build/typed/sccm
	@for path in sccm/*.py sccm/cli sccm/compat $(PARTS); do ln -s ../../../$$path build/typed/sccm/; done
	cd build/typed && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p sccm

# The viewer's tests drive a real Chromium, and are skipped without one.
browser:
	@command -v chromium chromium-browser google-chrome >/dev/null || [ -n "$$SCCM_CHROMIUM" ] || \
	if [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null; then \
		apt-get update -qq && apt-get install -y -qq --no-install-recommends chromium >/dev/null; \
	else echo "Install Chromium, or set SCCM_CHROMIUM, to run the viewer's tests too."; fi

test-gpu: .venv/.dev install-gpu
	$(BIN)/pytest -m gpu $(ARGS)

gpu-check: .venv/.train .venv/.bench install-gpu
	HF_HUB_OFFLINE=1 $(SCCM) bench gpu $(ARGS)

install-gpu: .venv/.gpu

install-rtx: .venv/.rtx

assets: .venv/.train
	$(SCCM) data assets

train: .venv/.paper
	$(SCCM) train $(ARGS)

weights: assets
	PATH="$(CURDIR)/$(BIN):$$PATH" sh scripts/train-shipped.sh $(ARGS)

ready: .venv/.whole .venv/.medium
	$(SCCM) export ready

ablation: .venv/.train
	$(SCCM) data render data/rendered --split test --scenes 40
	for row in r1 r2a r3; do \
		$(SCCM) train -c ablation/compact-$$row $(ARGS) && \
		$(SCCM) evaluate data/rendered/test --model runs/ablation/compact-$$row/last.safetensors \
			--quality plain --pairs 200 --overlap 0.3 1 -o runs/ablation/compact-$$row/test || exit; \
	done
	for row in r2a r3; do $(SCCM) compare runs/ablation/compact-r1/test runs/ablation/compact-$$row/test; done

export-onnx: $(FOR_ONNX)
	$(SCCM) export onnx $(MODEL_FLAG) --precision $(PRECISION) -o exports/sccm.onnx

export-trt: $(FOR_MODEL) .venv/$(if $(filter rtx,$(EDITION)),.rtx,.gpu)
	@$(SCCM) export trt --edition $(EDITION) $(MODEL_FLAG) --precision $(PRECISION) -o exports/sccm.engine

bench: .venv/.bench $(FOR_MEDIUM)
	$(SCCM) bench speed $(MODEL_FLAG) $(ARGS)
	$(SCCM) bench priors

paper-check: .venv/.paper .venv/.rtx
	$(SCCM) bench paper $(ARGS)

docker:
	$(DOCKER_BUILD) -f docker/Dockerfile -t sccm-server $(if $(BASE),--build-arg BASE=$(BASE)) .

docker-gpu:
	$(DOCKER_BUILD) -f docker/Dockerfile.gpu -t sccm-server-gpu --build-arg EDITION=$(GPU_EDITION) \
		$(if $(filter-out file,$(origin PRECISION)),--build-arg PRECISION=$(PRECISION)) $(if $(GPU_BASE),--build-arg BASE=$(GPU_BASE)) .

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.base: WHAT := ./lite$(FAST_CPU)
.venv/.medium: WHAT := ./lite[medium]
.venv/.whole: WHAT := .$(FAST_CPU)
.venv/.train: WHAT := .[train]
.venv/.paper: WHAT := .[train,paper]
.venv/.bench: WHAT := .[bench,openvino]
.venv/.dev: WHAT := .[dev,train,paper,openvino,ray]
$(STAMPS): $(DECLARED) | $(BIN)/pip
	@echo "Installing into .venv"
	$(PIP) -e "$(WHAT)"
	@if [ -e .venv/.gpu ]; then rm .venv/.gpu && $(MAKE) -o .venv/.base .venv/.gpu; fi
	@touch $@

# Wheels only: NVIDIA's source packages download from elsewhere while they build.
.venv/.rtx: requirements/rtx.txt | $(BIN)/pip $(if $(filter test pytest,$(MAKECMDGOALS)),.venv/.dev)
	$(PIP) --only-binary :all: -r requirements/rtx.txt
	@touch $@

# onnxruntime and onnxruntime-gpu write the same folder, so both go before the GPU one comes.
# The stamps are set aside meanwhile, so that after a failure the next target installs whatever is missing.
.venv/.gpu: requirements/gpu.txt | .venv/.base
	@rm -rf $@ .venv/aside && mkdir .venv/aside && for stamp in $(STAMPS); do [ ! -e $$stamp ] || mv $$stamp .venv/aside; done
	$(NO_RUNTIME)
	$(PIP) -r requirements/gpu.txt || { $(NO_RUNTIME); $(PIP) -r requirements/cpu.txt; exit 1; }
	@find .venv/aside -type f -exec mv {} .venv \; && touch $@
