# Each target makes its own virtual environment, and installs into it again when pyproject.toml changes.
PYTHON ?= python3

.PHONY: demo test

demo: .venv-demo/installed
	.venv-demo/bin/vega-jax demo

test: .venv-test/installed
	.venv-test/bin/python -m pytest -q -n 2 --dist loadfile

.venv-test/installed: EXTRAS = [test,lint]

.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --disable-pip-version-check --editable ".$(EXTRAS)"
	touch $@
