"""Rules for K, tried in seconds on the levels that `benchmarks.corpus k_unknown` has kept.

A rule gives each row of `by_k` a merit, and the highest wins. To try another, add it to `RULES`. Picking the best of
many rules flatters it, so the last row picks one without each set, and scores it on that set.
"""

from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd
from sklearn.metrics import adjusted_rand_score

from .common import run
from .corpus import LEVELS, TIE, agreement
from .figures import across, shown

RULES: dict[str, Callable[[pd.DataFrame], pd.Series]] = {
    "in use": lambda by_k: by_k["selected"],
    "the score alone": lambda by_k: by_k["score"],
    "silhouette x agreement x parted": lambda by_k: by_k["silhouette"] * by_k["agreement"] * by_k["parted"],
    "silhouette x agreement": lambda by_k: by_k["silhouette"] * by_k["agreement"],
    "silhouette x parted": lambda by_k: by_k["silhouette"] * by_k["parted"],
    "agreement x parted": lambda by_k: by_k["agreement"] * by_k["parted"],
    "silhouette": lambda by_k: by_k["silhouette"],
    "agreement": lambda by_k: by_k["agreement"],
    "stability": lambda by_k: by_k["stability"],
    "the score, up to 16": lambda by_k: by_k["score"].loc[:16],
}

HINDSIGHT = {
    "the true K, or the nearest": lambda by_k: -by_k["from_truth"],
    "the best K in hindsight": lambda by_k: by_k["ari"],
}


def _runs() -> pd.DataFrame:
    records = []
    for path in sorted(LEVELS.glob("*.pkl")):
        labels, levels, by_k, significant = pd.read_pickle(path)
        by_k = by_k.set_index("k").assign(ari=levels.apply(lambda own, labels=labels: adjusted_rand_score(labels, own)))
        by_k["from_truth"] = abs(by_k.index - len(set(labels)))
        for name, rule in (RULES | HINDSIGHT).items():
            size = rule(by_k).astype(float).idxmax() if significant else 1
            own = {"rule": name, "ari": by_k["ari"][size], "labels": levels[size].to_numpy()}
            records.append(dict(zip(("folder", "set"), path.stem.split("."))) | own)
    if not records:
        raise SystemExit("No levels are kept. Run python -m benchmarks.corpus k_unknown first.")
    return pd.DataFrame(records)


def _main_rules(table: pd.DataFrame) -> pd.DataFrame:
    names = ["in use", "the score alone", "silhouette", *HINDSIGHT, "the best on the other sets"]
    return across("rule", "sets")(table[table["rule"].isin(names)])


@shown(
    {
        "Rule for K": "{rule}",
        "50 wide sets": "{ari_wide:.3f}",
        "Steadiness": "{agreement_wide:.2f}",
        "6 with many rows or classes": "{ari_many:.3f}",
    },
    _main_rules,
)
def scores(options: Namespace) -> Iterator[dict[str, Any]]:
    runs = _runs()
    for sets, own in runs.groupby(runs["folder"].where(runs["folder"] == "many", "wide")):
        by_set = own.groupby(["set", "rule"], sort=False)
        scores, steady = (
            by_set["ari"].mean().unstack(),
            by_set["labels"].agg(lambda each: agreement(list(each))).unstack(),
        )
        for name in scores:
            margins = scores["in use"] - scores[name]
            against = {"in_use_wins": (margins > TIE).sum(), "in_use_loses": (margins < -TIE).sum()}
            yield {"sets": sets, "rule": name, "ari": scores[name].mean(), "agreement": steady[name].mean(), **against}
        held_out = [scores.loc[name, scores[list(RULES)].drop(name).mean().idxmax()] for name in scores.index]
        yield {"sets": sets, "rule": "the best on the other sets", "ari": sum(held_out) / len(held_out)}


if __name__ == "__main__":
    run(__doc__, scores)
