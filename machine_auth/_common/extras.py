"""A missing framework is reported by the name of the extra that brings it."""

from importlib.util import find_spec


def require(module: str, *, extra: str) -> None:
    """Raise ImportError, naming the extra, unless the module is installed."""
    if find_spec(module) is None:
        raise ModuleNotFoundError(
            f"{module} is not installed: install machine-auth[{extra}], "
            f"for example with pip install '.[{extra}]' in a clone",
            name=module,
        )
