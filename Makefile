PYTHON ?= python3
NODE_HOST := docs/examples/node-host
NPM_INSTALL := npm install --silent --no-audit --no-fund --no-package-lock
PEERS := .venv-bench
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
PROTOS := $(wildcard proto/quietwork_proto/v1/*.proto)
STUBS ?= proto

# The path reaches the command through the environment, so that no shell reads it.
override WORKSPACE := $(value WORKSPACE)
export WORKSPACE

.PHONY: bench bundle chaos distributions fuzz npm run desktop screenshot soak test lint stubs check-stubs constraints windows

run: $(VENV)/.installed
	@if [ -n "$$WORKSPACE" ]; then $(BIN)/quietwork once -- "$$WORKSPACE"; else $(BIN)/quietwork demo; fi

desktop: $(VENV)/.desktop
	@[ -n "$$WORKSPACE" ] || [ -d quietwork-demo ] || $(BIN)/quietwork demo > /dev/null
	@$(BIN)/quietwork open -- "$${WORKSPACE:-quietwork-demo}"

screenshot: $(VENV)/.dev
	QT_QPA_PLATFORM=offscreen $(BIN)/python tests/shell/screenshots.py docs/shell.png

# pytest rewrites its plug-ins and the tests, in each of its processes unless it may keep the result.
test chaos: export PYTHONDONTWRITEBYTECODE :=

test: $(VENV)/.dev $(NODE_HOST)/node_modules
	@$(BIN)/python -m compileall -q runner proto sidecar desktop_shell # Tests start many processes.
	$(BIN)/pytest -n 4 --dist worksteal

DIST ?= dist
bundle: $(VENV)/.dev
	$(BIN)/pyinstaller --noconfirm --log-level WARN --distpath "$(DIST)" runner/quietwork_workspace/freezing/bundle.spec

# Two tarballs: the Node package, and this platform's tasks-only server.
npm: $(VENV)/.dev
	$(BIN)/python proto/node/platform/pack.py "$(DIST)"

# The tests on Windows' Python, under Wine. TESTS takes paths and pytest's options.
windows: $(VENV)/.dev
	VENV=$(VENV) .ci/windows -n 2 --dist worksteal $(TESTS)

# Builds the distributions, and tries each in environments of its own.
distributions: $(VENV)/.dev
	$(BIN)/pytest --timeout 900 tests/distributions

lint: $(VENV)/.dev $(NODE_HOST)/node_modules check-stubs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	if command -v npm > /dev/null; then npm run --silent --prefix proto/node lint; fi

# The peers have an environment of their own, with Quietwork in it too.
bench: $(PEERS)/.installed $(NODE_HOST)/node_modules
	@$(PEERS)/bin/python -m compileall -q runner proto sidecar # As an install would.
	$(PEERS)/bin/python tests/benchmarks/compare.py $(PEERS)/node_modules/.bin/foam $(BENCH)

SHARE ?= 1
chaos: $(VENV)/.dev $(NODE_HOST)/node_modules
	@$(BIN)/python -m compileall -q runner proto sidecar
	QUIETWORK_CHAOS=$(SHARE) $(BIN)/pytest -n 3 --dist worksteal --timeout 3000 --durations 5 \
		tests/*/faults tests/node/test_kills.py tests/node/test_node_replay_properties.py \
		tests/library/replay/test_replay_properties.py \
		tests/library/runs/test_state_machine.py tests/library/stores/test_redis.py \
		tests/workspace/agent/test_host_graphs.py tests/sidecar/test_research.py tests/sidecar/test_accept_safety.py \
		tests/sidecar/test_repeated_traversals.py

MINUTES ?= 60
soak: $(VENV)/.dev
	PYTHONPATH=tests $(BIN)/python -m soak --minutes $(MINUTES) $${WORKSPACE:+-- "$$WORKSPACE"}

fuzz: $(VENV)/.dev
	$(PIP) atheris
	$(BIN)/python tests/workspace/faults/fuzz.py -max_total_time=120 -max_len=300 -seed=1 -verbosity=0

stubs: $(VENV)/.dev
	@PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m grpc_tools.protoc -I proto \
		--python_out=$(STUBS) --grpc_python_out=$(STUBS) \
		--mypy_out=quiet:$(STUBS) --mypy_grpc_out=quiet:$(STUBS) $(PROTOS)

check-stubs: $(VENV)/.dev
	@fresh=$$(mktemp -d) && trap 'rm -r "$$fresh"' EXIT && $(MAKE) -s stubs STUBS="$$fresh" && \
		diff -r -x __pycache__ -x __init__.py -x '*.proto' \
		"$$fresh/quietwork_proto/v1" proto/quietwork_proto/v1 && echo "The stubs are current."

# Pins what is installed now. To upgrade, empty constraints.txt and remove the environment first.
constraints: $(VENV)/.dev
	$(BIN)/python -m pip freeze --exclude-editable > constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Quietwork needs Python 3.11 or later. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) -c constraints.txt -e .
	@touch $@

$(PEERS)/.installed: pyproject.toml tests/benchmarks/requirements.txt
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/python -m pip install --quiet -c constraints.txt -e '.[redis]' -r tests/benchmarks/requirements.txt
	npm install --silent --no-package-lock --prefix $(PEERS) foam-cli@0.46
	@touch $@

# The example and the tests get the package from its tarball. Without Node, they are skipped.
$(NODE_HOST)/node_modules: $(wildcard proto/node/*.json proto/node/src/*) $(PROTOS)
	@if command -v npm > /dev/null; then \
		$(NPM_INSTALL) --prefix proto/node && mkdir -p build && rm -rf $@ proto/node/dist && \
		tarball=$$(npm pack --silent --pack-destination build ./proto/node) && \
		$(NPM_INSTALL) --no-save --prefix $(NODE_HOST) "./build/$$tarball" && touch $@; \
	fi

$(VENV)/.desktop: $(VENV)/.installed
	$(PIP) -c constraints.txt -e '.[desktop]'
	@touch $@

$(VENV)/.dev: $(VENV)/.installed
	$(PIP) 'pip>=25.1'
	$(PIP) -c constraints.txt --group dev -e '.[anthropic,desktop,mcp,ollama,openai,redis]'
	@touch $@
