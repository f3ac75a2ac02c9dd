"""The error family, and helpers that word messages. Every layer may import this."""

import math
import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any


class TopoidError(Exception):
    """Base of every error that pp_topoid raises on purpose."""


class InputError(TopoidError, ValueError):
    """An argument or a file is wrong. The message names the cause and the remedy."""


class NotIdentifiableError(TopoidError):
    """The input is valid but determines nothing. The message says what would help."""


class TopoidWarning(UserWarning):
    """The call went through, but something needs the user's attention."""


def warn(message: str) -> None:
    warnings.warn(message, TopoidWarning, stacklevel=3)


def listed(items: Iterable[Any], most: int = 8) -> str:
    """'1, 2, 3 and 40 more', for messages."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name}={value!r} is unknown; use one of {', '.join(choices)}.")


def check_flag(name: str, value: Any) -> None:
    if type(value).__name__ != "bool":  # Python's or NumPy's
        raise InputError(f"{name} is {value!r}; give True or False.")


def check_count(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise InputError(f"{name} is {value!r}; give a whole number of 1 or more.")


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def check_positive(name: str, value: Any) -> None:
    if not is_number(value) or not 0 < value < math.inf:
        raise InputError(f"{name} is {value!r}; give a positive number.")
