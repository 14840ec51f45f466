"""The one rule by which `analyze` and the command fill in the method and the preparation."""

from __future__ import annotations

import enum
from dataclasses import dataclass

from ..mixture.covariance_types import COVARIANCE_TYPES
from ..preparation import AutoPreparation
from ..preparation.blocks import BlockPreparation
from ..validation import check_choice
from .strategies import Consensus, Method, Mixture, ResampledSparse


class Default(enum.Enum):
    """Marks an argument that was left out, where None has a meaning of its own."""

    LEFT_OUT = enum.auto()

    def __repr__(self) -> str:
        return "<left out>"


@dataclass(frozen=True)
class Plan:
    """The method of an analysis, and its preparation: `"auto"` or None."""

    method: Method
    prepare: str | None

    @classmethod
    def of(
        cls,
        method: str | None,
        prepare: str | Default | None,
        covariance_type: str | None,
        has_known_labels: bool,
        prepared_by_user: bool = False,
        is_embedding: bool = False,
        has_blocks: bool = False,
    ) -> Plan:
        """Check what was named, and choose the rest.

        A covariance type or known labels imply the mixture, and each method has a preparation of its own. Steps of
        the user's own turn that off and imply sparse k-means, unless `prepare` is named too. An embedding is
        prepared only if that is asked for, and blocks unless it is declined.
        """
        check_choice("covariance_type", covariance_type or "diag", tuple(COVARIANCE_TYPES))
        choices = {each.name: each for each in (Consensus(), ResampledSparse(), Mixture(covariance_type or "diag"))}
        implied = Consensus.name
        if isinstance(prepare, Default) and prepared_by_user:
            implied, prepare = ResampledSparse.name, None
        if covariance_type is not None or has_known_labels:
            implied = Mixture.name
        check_choice("method", method := method or implied, tuple(choices))
        if implied == Mixture.name != method:
            raise ValueError(
                "A covariance type and known labels are for the mixture. Leave the method out, or choose it."
            )
        if isinstance(prepare, Default):
            usual = "auto" if has_blocks else choices[method].prepare
            prepare = None if is_embedding else usual
        check_choice("prepare", prepare, ("auto", None))
        return cls(choices[method], prepare)

    def preparation(self, blocks: dict[str, int] | None, seed: int) -> AutoPreparation | BlockPreparation | None:
        """Return the preparation to fit, given the blocks' widths if there are blocks."""
        if blocks is not None:
            return BlockPreparation(blocks, self.prepare is not None, seed)
        return None if self.prepare is None else AutoPreparation()

    @property
    def takes_missing(self) -> bool:
        """Whether the rows may have missing cells."""
        return self.prepare is not None or self.method.takes_missing
