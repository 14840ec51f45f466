"""Stand-ins for a user's code that a file names, and that was not given to `load`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NoReturn

from torch import Tensor

from ...penalties import Penalty


class AbsentPenalty(Penalty):
    """The settings of a user's penalty. It knows the name of its class, and whether that had a `prox`."""

    _saved_as: tuple[str, bool]

    @property
    def has_prox(self) -> bool:
        return self._saved_as[1]

    def forward(self, *values: Tensor) -> Tensor:
        raise ValueError(
            f"The code of {self._saved_as[0]} is not saved. Use load(path, penalties=[{self._saved_as[0]}])."
        )

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        return self.forward(x)


@dataclass(frozen=True)
class AbsentFactory:
    """The name of a function that built a model. Only a new fit needs it."""

    name: str

    def __call__(self, *arguments: object, **named: object) -> NoReturn:
        raise ValueError(
            f"The code of the factory {self.name} is not saved, so the estimator predicts but cannot be fitted again. "
            "Add the function to load(path, models=[...]), or give it with set_params."
        )
