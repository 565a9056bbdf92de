PYTHON ?= python3
BIN := .venv/bin
UV ?= $(BIN)/uv
LOWEST := .venv-lowest

# Many tests start Python, which must be free to keep what it compiles on first use.
export PYTHONDONTWRITEBYTECODE =

# A short run. Between them they use every dependency, and the plugin. The longest comes first.
SUBSET := \
	tests/test_cli.py::test_progress_shows_on_a_terminal_only \
	tests/test_plugin.py \
	--deselect tests/test_plugin.py::test_the_gate_under_xdist_and_its_replay \
	--deselect tests/test_plugin.py::test_a_crash_with_no_certificate \
	tests/report/test_report.py::test_labels_stay_text \
	tests/core/test_cluster.py::test_a_large_model_is_not_sent_with_every_task \
	tests/core/test_estimate.py::test_workers_change_no_bit \
	tests/core/test_estimate.py::test_binomial_intervals \
	tests/laws/test_laws.py::test_upper_tails_and_quantiles_of_every_kind_of_object \
	tests/steering/test_tails.py::test_every_scipy_family \
	tests/steering/test_tails.py::test_scipy_still_inverts_where_we_look_for_it \
	tests/steering/test_compiled.py::test_each_place_in_the_code_is_a_site \
	tests/readers/test_tables.py::test_files_as_people_save_them \
	tests/test_strategies.py::test_a_system_pastes

.PHONY: certify calibrate test lowest lint types mutate

certify: .venv/ready
	$(BIN)/pytest validation/ $(ARGS)

calibrate: .venv/ready
	$(BIN)/pytest calibration/ $(ARGS)

test: .venv/ready
	$(BIN)/pytest tests/ $(ARGS)

# The lowest versions that pyproject.toml allows, with the pluggy of pytest 7.0. PYTHON must be 3.11 or 3.12.
# One test also runs pytest 6, on which the plugin must do no harm.
lowest: $(if $(filter $(BIN)/uv,$(UV)),.venv/ready)
	$(PYTHON) -m venv --clear --without-pip $(LOWEST)
	$(UV) pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable ".[test,dask]" pluggy==1.0.0
	$(UV) pip install --quiet --python $(LOWEST) --target $(LOWEST)/pytest6 pytest==6.2.5 pluggy==0.13.1
	NUMBA_CACHE_DIR="$(CURDIR)/$(LOWEST)/numba" RIS_OLD_PYTEST="$(CURDIR)/$(LOWEST)/pytest6" $(LOWEST)/bin/pytest $(SUBSET) $(ARGS)

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports

types: .venv/ready
	$(BIN)/mypy

mutate: .venv/ready
	$(BIN)/pip install --quiet --editable ".[mutate]"
	$(BIN)/python tools/mutate.py $(ARGS)

# pip would compile on one core, and the packages' own tests too. A file that does not compile is no error.
.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable ".[dev,dask]"
	-$(BIN)/python -m compileall -qq -j0 -x '/tests/' .venv/lib
	touch $@
