"""A missing framework is reported by the name of the extra that brings it."""

import importlib


def require(module: str, *extras: str) -> None:
    """Import the module, or raise ImportError and name the extras that hold it."""
    try:
        importlib.import_module(module)
    except ImportError as error:
        choices = " or ".join(f"machine-auth[{extra}]" for extra in extras)
        raise ModuleNotFoundError(
            f"{module} cannot be imported: install {choices}, "
            f"for example with pip install '.[{extras[0]}]' in a clone",
            name=module,
        ) from error
