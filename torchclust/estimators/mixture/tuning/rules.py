"""Which candidate a search returns."""

from __future__ import annotations

import numpy as np
import pandas as pd

RULES = ("best", "first_optimum", "one_standard_error")


def ranked(table: pd.DataFrame, criterion: str, fewest: int) -> pd.DataFrame:
    """Return the candidates from best to worst, with the further columns `loss` and `flaws`. Flawed ones come last."""
    # Identical clusters are one cluster, however well they happen to score.
    degenerate = (table["n_components"] > fewest) & (table["n_selected"] == 0)
    loss = table["relaxed_bic"] if criterion == "bic" else -table["held_out"]
    table = table.assign(loss=loss.fillna(np.inf), flaws=2 * table["collapsed"] + degenerate)
    return table.iloc[np.lexsort((table["loss"], table["flaws"]))]


def choose(table: pd.DataFrame, rule: str) -> int:
    """Return the index of the winner among `ranked` candidates: the best candidate of the K that `rule` picks."""
    best = table.iloc[0]
    leaders = [row for _, row in table.drop_duplicates("n_components").sort_values("n_components").iterrows()]
    for own, following in zip(leaders, [*leaders[1:], None]):
        if own["flaws"] > best["flaws"]:
            continue
        if rule == "first_optimum":
            if following is None or (following["flaws"], following["loss"]) >= (own["flaws"], own["loss"]):
                return own.name
        elif rule == "one_standard_error" and own["loss"] - best["loss"] <= own["standard_error"]:
            return own.name
    return best.name
