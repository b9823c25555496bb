"""`python -m vega_jax` is `vega-jax`."""

from vega_jax._cli.main import run

if __name__ == "__main__":
    run()
