BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install run cluster test test-setup lint bench config-reference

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

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

config-reference: install
	$(BIN)/python -m scripts.config_reference

bench: test-setup
	$(BIN)/python -m benchmarks $(if $(OUT),--out "$(OUT)") $(ARGS)
