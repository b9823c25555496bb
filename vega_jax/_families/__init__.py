"""The families: a file each, named as the option `family` is, with an instance called `FAMILY`.

Nothing else in the package knows a family by its name. Start at `_base.py`.
"""

import importlib
import pkgutil
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from vega_jax._families._base import Family


def names() -> tuple[str, ...]:
    """The choices of the option `family`. This imports none of them, so that `--help` answers at once."""
    return tuple(sorted(module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_")))


def named(name: object) -> "Family":
    """The family of this name, or an error that lists the choices."""
    if not isinstance(name, str) or name not in names():
        raise ValueError(f"family must be one of {', '.join(map(repr, names()))}, not {name!r}")
    return importlib.import_module(f"{__name__}.{name}").FAMILY


def check_options(family: "Family", **given: object) -> None:
    """Refuse `exposure`, `trials`, `tau` or `delta` where it is given, and belongs to another family."""
    for option, value in given.items():
        if value is not None and option not in family.options:
            owners = " or ".join(f'"{name}"' for name in names() if option in named(name).options)
            raise ValueError(f'{option} belongs to family={owners}, not "{family.name}"; change one of them')
