"""Importing optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This part of flowlayers needs {module.partition('.')[0]}, which did not import. "
            f'Install it with: pip install "flowlayers[{extra}]" '
            f'(from a clone: pip install ".[{extra}]")'
        ) from error
