"""Operators in a file's header."""

from dataclasses import asdict
from typing import Any, NoReturn

import numpy as np

from ..interpolation import Geometric, Interpolation, NodePatch, NodeVariables, Spectral, resolve
from ..interpolation.operators import NAMED

_CLASSES: dict[str, Any] = {"Geometric": Geometric, "Spectral": Spectral}
_FORMAT_1_SPECTRAL = {"class": "Spectral", "cutoff": 3.0}  # What the bare name stands for there

type Description = str | dict[str, Any] | None


def name_of(operator: Interpolation) -> str:
    name = next((name for name, named in NAMED.items() if named == operator), None)
    return name or (repr(operator) if type(operator) in _CLASSES.values() else "a user's own")


def describe(operator: Interpolation) -> Description:
    """An operator as JSON, with all its settings. A user's own function cannot be saved."""
    if (kind := type(operator)) in _CLASSES.values():
        settings = asdict(operator)  # type: ignore[call-overload]
        return {"class": kind.__name__} | {
            name: np.asarray(value).tolist() for name, value in settings.items()
        }
    return next((name for name, named in NAMED.items() if named is operator), None)


def saved_operator(saved: Description, given: str | Interpolation | None) -> Interpolation:
    saved = _FORMAT_1_SPECTRAL if saved == "spectral" else saved
    if isinstance(saved, dict):
        operator = _CLASSES[saved["class"]](
            **{name: value for name, value in saved.items() if name != "class"}
        )
    else:
        operator = NodeVariables(_missing_operator) if saved is None else resolve(saved)
    if given is not None and describe(resolve(given)) != describe(operator):
        name = "of a user" if saved is None else name_of(operator)
        raise ValueError(f"The space was saved with the operator {name}. Leave interpolation out.")
    return operator if given is None else resolve(given)


def _missing_operator(_: NodePatch) -> NoReturn:
    raise ValueError("This space was saved with a user's own operator. Pass that to load, as interpolation.")
