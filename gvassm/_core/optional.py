"""Imports an optional dependency at the moment it is needed."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this needs {error.name}, which gvassm's `{extra}` extra installs: "
            f'run pip install ".[{extra}]" in its source folder',
            name=error.name,
        ) from None
