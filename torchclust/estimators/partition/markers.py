"""The table of markers."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...inference.partition.markers import Description
from ..validation import to_numpy


def marker_table(found: Description, features: pd.Index, clusters: np.ndarray) -> pd.DataFrame:
    """Return a row per cluster and marker, each cluster's strongest first."""
    cluster, feature = to_numpy(found.markers).nonzero()
    effects = to_numpy(found.effects.double())[cluster, feature]
    table = pd.DataFrame(
        {
            "cluster": clusters[cluster],
            "feature": features.to_numpy()[feature],
            "direction": np.where(effects > 0, "up", "down").astype(object),
            "effect_size": effects,
            "in_signature": np.isin(feature, to_numpy(found.signature)),
        }
    )
    return table.iloc[np.lexsort((-abs(effects), cluster))].reset_index(drop=True)
