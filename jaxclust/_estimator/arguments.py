"""The arguments that every estimator that samples takes, written once."""

import inspect
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, dataclass_transform

_Kind = TypeVar("_Kind")


@dataclass(eq=False, repr=False, kw_only=True)
class SamplingArguments:
    max_clusters: int | None = None
    n_chains: int = 4
    n_warmup: int | None = None
    n_draws: int | None = None
    n_temperatures: int | None = None
    temperatures: Sequence[float] | None = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | None = None
    device: Any = None
    vectorize: bool | None = None
    random_state: Any = None


@dataclass_transform(eq_default=False)
def with_arguments(kind: type[_Kind]) -> type[_Kind]:
    """Write an estimator's ``__init__`` from its fields. Its help shows its own arguments first."""
    init: Any = dataclass(eq=False, repr=False)(kind).__init__
    signature, own = inspect.signature(init), ["self", *inspect.get_annotations(kind)]
    in_order = [signature.parameters[name] for name in own if name in signature.parameters]
    in_order += [shared for name, shared in signature.parameters.items() if name not in own]
    init.__signature__ = signature.replace(parameters=in_order)
    return kind
