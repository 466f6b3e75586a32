"""Imports of optional packages."""

import importlib
from typing import Any

from .errors import MissingExtraError


def install_command(extra: str) -> str:
    return f'pip install ".[{extra}]" in the morgpu checkout'


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingExtraError(f"{purpose} needs {package}; run {install_command(extra)}") from error
