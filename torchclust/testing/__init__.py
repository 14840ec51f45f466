"""Contract tests that authors of penalties and models can import."""

from .mixtures import check_mixture
from .penalties import check_penalty

__all__ = ["check_mixture", "check_penalty"]
