"""Stand-ins for a user's code that a file names, and that was not given to `load`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NoReturn

from torch import Tensor

from ...penalties import Penalty
from ...penalties.freedom import count_distinct


class AbsentPenalty(Penalty):
    """The settings of a user's penalty. It knows the name of its class, and whether that had a `prox` and a count."""

    _saved_as: tuple[str, bool]
    _counts_itself: bool | None = None

    @property
    def has_prox(self) -> bool:
        return self._saved_as[1]

    def forward(self, *values: Tensor) -> Tensor:
        raise ValueError(
            f"The code of {self._saved_as[0]} is not saved. Use load(path, penalties=[{self._saved_as[0]}])."
        )

    def degrees_of_freedom(self, x: Tensor) -> Tensor | None:
        """Refuse if the absent class had its own count. If it fused features, equal values count once."""
        if self._counts_itself is None:
            return None
        return self.forward(x) if self._counts_itself else count_distinct(self, x)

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
