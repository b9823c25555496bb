# Each target makes its own virtual environment, and installs into it again when pyproject.toml changes.
PYTHON ?= python3

.PHONY: demo docs test test-lowest

demo: .venv-demo/installed
	.venv-demo/bin/vega-jax demo

# The manual as a site, at site/index.html. A warning, such as for a broken link, is an error.
docs: .venv-test/installed
	.venv-test/bin/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . site

# Many tests start Python anew, and it may be set to keep no bytecode of its own accord.
test: .venv-test/installed
	.venv-test/bin/python -m compileall -q vega_jax
	.venv-test/bin/python -m pytest -q -n 2 --dist loadfile

# The tests again, on the lowest version of each dependency that pyproject.toml allows.
test-lowest: .venv-lowest/installed
	.venv-lowest/bin/python -m pytest -q -n 2 --dist loadfile

.venv-lowest/installed: EXTRAS = [test]
.venv-lowest/installed: PINS = $(shell grep -oE '"[a-z-]+>=[0-9.]+"' pyproject.toml | sed 's/>=/==/' | sort -u)
.venv-test/installed: EXTRAS = [test,lint,docs]

.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --disable-pip-version-check --editable ".$(EXTRAS)" $(PINS)
	touch $@
