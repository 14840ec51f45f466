"""Taking a solver's runs of steps: eagerly, or from a CUDA graph where that pays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..kernels import give_up_graphs, graph_capture
from ..kernels.graphs import Graph, Rehearsal
from ..optim.runs import Run
from .state import Iterate, batch_size

MOST_PRODUCTS = 2**30
"""With more members times clusters times cells than this, a step keeps a GPU busy for as long as launching it takes."""

Entry = tuple[Tensor, Tensor]
"""The (B,) steps and objectives of a batch's members after one step."""


@dataclass
class Runs:
    """The runs of one fit. A graph holds one whole run, for one size of batch and one length of the inner solvers.

    Capturing costs about as much as the run itself, and the graph is dropped with the fit.
    """

    method: Any
    _graph: Graph | None = None
    _key: Any = None
    _size: int = 0

    def next_for(self, now: Iterate, count: int) -> Callable[[Iterate, int], tuple[Iterate, list[Entry]]]:
        """Return the function that takes the next `count` steps, and lists each one.

        The loop calls it itself, which keeps the traceback of an error in a user's model one frame shorter.
        """
        key, known = (len(now.active), now.run.length), self.method.steps._capturable
        # A batch of a new size first runs eagerly, which does whatever is done only once.
        is_warm, self._size = self._size == key[0], key[0]
        if not (is_warm and self._may_capture(now, count) and known.get(now.run.length, True)):
            return self._eager
        if now.run.length not in known:
            return self._rehearsed
        if self._key != key:
            self._key, self._graph = key, self._captured(now, count)
        return self._eager if self._graph is None else self._replayed

    def _rehearsed(self, now: Iterate, count: int) -> tuple[Iterate, list[Entry]]:
        """The first such run of these steps is watched, and a replay then has to repeat its result."""
        with Rehearsal() as rehearsal:
            found = self._eager(now, count)
        self.method.steps._capturable[now.run.length] = not rehearsal.obstacle
        self._key = len(now.active), now.run.length
        self._graph = None if rehearsal.obstacle else self._captured(now, count)
        again = found if self._graph is None else self._replayed(now, count)
        if again is not found and not torch.allclose(again[0].recent, found[0].recent, 1e-5, equal_nan=True):
            give_up_graphs(now.active.device, "a replay disagrees with the eager steps")
        return found

    def keeps_finished(self, now: Iterate) -> bool:
        """Return whether the batch should keep its shape. Under a graph, a finished member costs the host nothing.

        But a collapsed one may keep the inner solvers busy.
        """
        is_wanted = self._may_capture(now, self.method.steps.check_every, soon=True) and now.run.length == 1
        return is_wanted and self.method.steps._capturable.get(1, True)

    def _may_capture(self, now: Iterate, count: int, soon: bool = False) -> bool:
        if now.run.length is None or now.rows.is_streamed or now.rows.distributed:
            return False
        if not self.method.repeats_itself(now, count, soon) or graph_capture(now.active) is None:
            return False
        n_cells = now.rows.n_rows * now.rows.n_features
        return batch_size(now.state.parameters) * self.method.steps.model.n_components * n_cells <= MOST_PRODUCTS

    def _eager(self, now: Iterate, count: int) -> tuple[Iterate, list[Entry]]:
        entries = []
        for _ in range(count):
            now = self.method.step(now)
            entries.append((now.n_iter, now.recent[:, -1]))
        return now, entries

    def _captured(self, now: Iterate, count: int) -> Graph | None:
        def run(moving: dict[str, Any]) -> Any:
            after, entries = self._eager(replace(now, **moving, run=Run(now.run.length, now.run.probes)), count)
            return _moving(after), entries, after.run.needed

        try:
            return Graph(run, _moving(now), graph_capture(now.active))  # type: ignore[arg-type]
        except RuntimeError as error:
            give_up_graphs(now.active.device, str(error))
            return None

    def _replayed(self, now: Iterate, count: int) -> tuple[Iterate, list[Entry]]:
        moving, entries, needed = self._graph(_moving(now))  # type: ignore[misc]
        return replace(now, **moving, run=replace(now.run, needed=needed), count=now.count + count), entries


def _moving(now: Iterate) -> dict[str, Any]:
    """Return the fields that a step changes on the device."""
    fields = {name: getattr(now, name) for name in ("carried", "recent", "active", "status", "n_iter")}
    return fields | {"state": replace(now.state, run=None)}
