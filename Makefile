BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install run cluster test test-quick test-setup gpu-check lint bench config-reference

install: $(INSTALLED)

$(INSTALLED): pyproject.toml scripts/install $(wildcard requirements/*)
	scripts/install
	@touch $@

run: install
	@$(BIN)/rollout train $(ARGS)

cluster: install
	@exec $(BIN)/python -m deploy.local_cluster $(ARGS)

test-setup: install
	@scripts/test-setup

test: test-setup
	$(BIN)/pytest --numprocesses 2 --dist loadgroup --durations 10 $(ARGS)

# No cluster, model server, container or browser.
QUICK := tests/actors tests/parsers tests/rollout tests/train tests/compatibility tests/test_docs.py \
	tests/environments/prompts tests/environments/models $(wildcard tests/environments/test_*.py) \
	tests/environments/script/test_process.py tests/sandboxes/test_pool.py
NOT_QUICK := tests/actors/test_engines.py tests/actors/test_weight_proof.py \
	tests/actors/broadcast tests/rollout/viewer tests/train/test_ranks.py \
	tests/train/test_layouts.py tests/environments/models/test_vllm_server.py \
	tests/environments/test_reward_workers.py tests/train/test_sequence_parallel.py \
	tests/actors/test_adapter_sync.py

test-quick: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(QUICK) $(NOT_QUICK:%=--ignore=%) $(ARGS)

gpu-check: install
	@$(BIN)/python -m deploy.gpu_check $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

config-reference: install
	$(BIN)/python -m scripts.config_reference

bench: test-setup
	$(BIN)/python -m benchmarks $(if $(OUT),--out "$(OUT)") $(ARGS)
