"""Importing the libraries that jaxmc does not depend on."""

import importlib
from typing import Any


def require(name: str, caller: str, extra: str | None = None) -> Any:
    """Import a library, or say which extra installs it."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
        raise ModuleNotFoundError(
            f"{caller} needs {name}. Install it with: pip install 'jaxmc[{extra or name}]'",
            name=name,
        ) from None
