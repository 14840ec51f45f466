"""How long an inner solver goes on, when the host is not to be asked."""

from __future__ import annotations

from dataclasses import dataclass, field

from torch import Tensor


@dataclass
class Run:
    """What the inner solvers of one step may do, and what they have needed.

    With a `length`, a solver takes that many steps and reads nothing. A mask holds its result from the step at which
    it would have stopped. So the result is the same at any length of at least `needed`, and the same as with none.

    Attributes:
        length: The steps to take, or None to look at the result after each.
        probes: By parameter, the probes that measure its Hessian and whether that was zero, at the last look.
        needed: The most steps that a solver has needed; more than `length` if one was cut short.
    """

    length: int | None = None
    probes: dict[str, tuple[int, bool]] = field(default_factory=dict)
    needed: Tensor | int = 0

    def sees(self, flags: Tensor) -> bool:
        """Return whether all flags are known to be true, so that work which they mask can be skipped."""
        return self.length is None and bool(flags.all())

    def skips(self, done: Tensor) -> bool:
        """Return whether to go without a solver that is seldom needed. A run of length 1 leaves it out."""
        if self.length is None:
            self.needed = max(self.needed, 0 if (skipped := bool(done.all())) else 2)
            return skipped
        self.needed = (2 * ~done.all()).clamp(min=self.needed)
        return self.length == 1

    def ends(self, done: Tensor, step: int, stride: int = 1) -> bool:
        """Return whether a solver stops after this step. It could next stop `stride` steps later."""
        if self.length is None:
            self.needed = max(self.needed, step)
            return bool(done)
        self.needed = (~done * (step + stride)).clamp(min=self.needed)
        return step >= self.length
