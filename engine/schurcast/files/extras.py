"""Libraries that come with an extra."""

import importlib
from types import ModuleType

from schurcast.errors import InputError


def optional(module: str, purpose: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}; install the extra schurcast[{extra}]."
        ) from None
