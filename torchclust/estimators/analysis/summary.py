"""The findings of an analysis, in sentences."""

from __future__ import annotations

import math

import pandas as pd

from ..preparation.covariates import FEWEST_SAMPLES
from ..preparation.sheets import listed
from .associations import CENSORED
from .evidence import Evidence
from .result import Analysis
from .survival import Survival

Topics = dict[str, list[str]]
"""Sentences by their topic, which tells the report where to put them."""

CONFIDENT = 0.9
"""The confidence from which a sample counts as firmly placed."""

SETTLED = 0.8
"""K is called unsettled if it wins a smaller share of the resamples."""

NEAR_LEVEL = 2.5
"""The factor within which a p-value is near the level. The test's random steps alone can move it so far."""

N_LEADERS, N_RUNNERS_UP, N_PAIRS = 5, 2, 3
"""The features or clusters, the other numbers of clusters, and the pairs with one verdict that are named."""


def describe_pvalue(pvalue: float, n_sim: int) -> str:
    """Return "p = 0.012", and say so when no smaller value was attainable."""
    return f"p = {pvalue:.2g}" + (f", the least that {n_sim} draws can give" if pvalue <= 1 / (1 + n_sim) else "")


def too_few(n_samples: int) -> str:
    """Return the sentence for a sample that is too small."""
    return (
        f"{n_samples} samples are too few for any verdict, which needs at least {FEWEST_SAMPLES}: two groups of three."
    )


def decisive_pair(result: Analysis) -> pd.Series | None:
    """Return the row of `pairs` on which the verdict rests, if there is one."""
    rows = result.pairs[result.pairs["decisive"].astype(bool)]
    return rows.astype(object).iloc[0] if len(rows) else None


def summarize(result: Analysis, evidence: Evidence, findings: Topics, adjusted: list[str]) -> Topics:
    """Return the sentences for a result, given its method's findings and the names of what was adjusted for."""
    test = f"{evidence.test.name} test: {describe_pvalue(evidence.pvalue, evidence.n_draws)}"
    later = {"blocks": _blocks(result), "outliers": _outliers(result), "annotations": _associations(result, adjusted)}
    return {"verdict": [_verdict(result, test)], **findings, **later, "survival": _survival(result)}


def headline(result: Analysis) -> str:
    """Return the answer in one plain sentence."""
    samples, size = f"The {len(result.clusters)} samples", result.n_clusters
    if len(result.clusters) < FEWEST_SAMPLES:
        return f"{samples} are too few to tell whether there are clusters."
    if result.verdict == "none":
        return f"{samples} show no evidence of clusters" + f", so these {size} may be noise" * (size > 1) + "."
    if size == 1:
        return f"{samples} have structure, but were kept as one cluster."
    if result.verdict == "overlapping":
        return f"{samples} form {size} clusters that overlap."
    if (result.pairs["verdict"] == "distinct").all():
        return f"{samples} form {size} distinct clusters."
    return f"{samples} form {size} clusters, some of which are distinct."


def _blocks(result: Analysis) -> list[str]:
    if len(table := result.blocks) < 2 or result.n_clusters == 1:
        return []
    used, idle = (
        table[table["contributes"]].sort_values("share", ascending=False),
        table["block"][~table["contributes"]],
    )
    shares = ", ".join(f"{row.block!r} {row.share:.0%}" for row in used.itertuples())
    lines = [f"Each block's share of what parts the clusters is: {shares}."] * (len(used) > 1)
    return lines + [f"The block{'s' * (len(idle) > 1)} {listed(idle)} contributed nothing."] * bool(len(idle))


def _survival(result: Analysis) -> list[str]:
    table = result.associations
    lines = [
        f"{row.annotation!r} was not tested. {row.detail}" for row in table[table["kind"] == CENSORED].itertuples()
    ]
    if result.n_clusters == 1:
        return []
    return lines[:1] if result.survival is None else [survival_line(result.survival)]


def survival_line(found: Survival) -> str:
    """Say what the log-rank test found."""
    counts = f"{found.clusters['n_events'].sum()} events in {found.clusters['n_samples'].sum()} samples"
    if math.isnan(found.pvalue):
        return f"Survival cannot be compared between the clusters, with {counts}."
    return f"The log-rank test of {found.time!r} between the clusters gives p = {found.pvalue:.2g}, from {counts}."


def close_call(pvalue: float, alpha: float) -> list[str]:
    """Say if other draws could turn the test, and with it the number of clusters."""
    if not alpha / NEAR_LEVEL < pvalue < min(alpha * NEAR_LEVEL, (1 + alpha) / 2):
        return []
    return [f"The p-value is near the level of {alpha:g}, so it is unsettled whether there is one cluster or more."]


def sizes(result: Analysis, reason: str, most_listed: float = math.inf) -> str:
    """Say how many clusters there are and why, and give their sizes, or for too many the range of those."""
    counts = result.clusters["cluster"].value_counts().sort_index(key=lambda names: names.astype(str))
    if len(counts) <= most_listed:
        told = ", ".join(f"cluster {name} has {count}" for name, count in counts.items())
    elif counts.min() == counts.max():
        told = f"each has {counts.max()}"
    else:
        told = f"they have from {counts.min()} to {counts.max()}"
    caution = "" if result.verdict != "none" else " They describe the data and may be noise."
    return f"{len(counts)} clusters, {reason}: {told} samples.{caution}"


def confidence(result: Analysis) -> str:
    """Say how many samples are firmly placed."""
    firm = (result.clusters["confidence"] >= CONFIDENT).sum()
    return f"{firm} of {len(result.clusters)} samples have a confidence of at least {CONFIDENT:.0%}."


def selection(result: Analysis) -> str:
    """Say how many features were selected, and name the first."""
    chosen = result.features.index[result.features["selected"]]
    leaders = f", led by {', '.join(map(str, chosen[:N_LEADERS]))}" if len(chosen) else ""
    return f"{len(chosen)} of {len(result.features)} features were selected{leaders}."


def _verdict(result: Analysis, evidence: str) -> str:
    if len(result.clusters) < FEWEST_SAMPLES:
        return f"Verdict: none. {too_few(len(result.clusters))[:-1]} ({evidence})."
    if result.verdict == "none":
        return f"Verdict: none. There is no evidence of clusters: one Gaussian could give these samples ({evidence})."
    start = f"Verdict: {result.verdict}. The samples split more clearly than one Gaussian would ({evidence})"
    width = ""
    if (pair := decisive_pair(result)) is not None:
        closest = f"Across the clearest division, the closest clusters are {pair.cluster_a} and {pair.cluster_b}, which"
        which = closest if len(result.pairs) > 1 else "The two clusters"
        width = f" {which} lie {pair.gap:.1f} standard deviations apart, where a gap needs {pair.needed:.1f}."
    if result.verdict == "distinct":
        return f"{start}, and a gap divides them.{width}"
    return f"{start}, but no gap divides them: they may be a gradient, skewed, or groups that touch.{width}"


def pairs(result: Analysis) -> list[str]:
    """Count the pairs of clusters by their verdict."""
    if len(result.pairs) < 2 or result.verdict == "none":
        return []
    parts = []
    for verdict, words in (("distinct", "distinct"), ("overlapping", "overlapping"), ("none", "possibly one Gaussian")):
        own = result.pairs[result.pairs["verdict"] == verdict]
        names = "; ".join(f"{pair.cluster_a} and {pair.cluster_b}" for pair in own.itertuples())
        if len(own):
            parts.append(f"{len(own)} {'is' if len(own) == 1 else 'are'} {words}")
            parts[-1] += f" ({names})" if len(own) <= N_PAIRS and len(own) < len(result.pairs) else ""
    return [f"Of the {len(result.pairs)} pairs of clusters, {', '.join(parts)}."]


def _outliers(result: Analysis) -> list[str]:
    if not result.outliers:
        return []
    one = len(result.outliers) == 1
    count = "1 sample is an outlier" if one else f"{len(result.outliers)} samples are outliers"
    kept = "It keeps a label, but makes" if one else "They keep a label, but make"
    return [f"{count}: {listed(result.outliers)}. {kept} no cluster. Check {'its' if one else 'their'} quality."]


def _associations(result: Analysis, adjusted: list[str]) -> list[str]:
    table = result.associations
    if table.empty or result.n_clusters == 1:
        return []
    followed, compared = table[table["follows"]], table["annotation"][table["strength"].notna()]
    if followed.empty:
        return [f"The clusters follow none of {listed(compared)} closely."][: len(compared)]
    named = [f"{row.annotation!r} (strength {row.strength:.2f})" for row in followed.head(N_LEADERS).itertuples()]
    more = f" and {len(followed) - N_LEADERS} more" * (len(followed) > N_LEADERS)
    line, stubborn = f"The clusters follow {', '.join(named)}{more}.", followed["annotation"].isin(adjusted)
    if not stubborn.all():
        line += (
            f" If {'that' if len(followed) == 1 else 'one of those'} is a batch and not what you study, adjust for it."
        )
    if stubborn.any():
        line += (
            f" What was adjusted for ({listed(followed['annotation'][stubborn])}) changes more than the features' "
            "means, or the groups are uneven in it."
        )
    return [line]


def runners_up(by_k: pd.DataFrame, given: bool) -> list[str]:
    """Set the score of the K in use beside those of the next best."""
    others = by_k[~by_k["selected"]].nlargest(N_RUNNERS_UP, "score")
    if others.empty:
        return []
    scores = " and ".join(f"K = {row.k} ({row.score:.3f})" for row in others.itertuples())
    own = by_k["score"][by_k["selected"]].iloc[0]
    why = "" if given or own >= others["score"].max() else ", and was preferred because a gap parts all of its clusters"
    return [f"This K scores {own:.3f}{why}. The best of the others {'is' if len(others) == 1 else 'are'} {scores}."]


def steadiness(by_k: pd.DataFrame, max_clusters: int | None) -> list[str]:
    """Say if the K that was chosen is unsettled, and if it is the largest that could be tried."""
    own, lines = by_k[by_k["selected"]].iloc[0], []
    if own["stability"] < SETTLED:
        rivals = by_k[~by_k["selected"] & (by_k["stability"] > 0)].nlargest(N_RUNNERS_UP, "stability")
        shares = " and ".join(f"K = {row.k} wins {row.stability:.0%}" for row in rivals.itertuples())
        lines.append(
            f"The number of clusters is unsettled: K = {own['k']} wins {own['stability']:.0%} of resamples, while "
            f"{shares}. Another seed may choose differently, so compare their labels in the table of levels."
        )
    if own["k"] == by_k["k"].max():
        cap = "the samples allow no more of at least three each. For more, give n_clusters (--clusters)"
        cap = "max_clusters (--max-clusters) allows no more" if own["k"] == max_clusters else cap
        lines.append(f"K is capped at {own['k']}: {cap}.")
    return lines


def signature(result: Analysis) -> str:
    """Name the signature, and give its accuracy."""
    names, n_features = result.signature, len(result.features)
    shown = ", ".join(map(str, names[:N_LEADERS])) + (", ..." if len(names) > N_LEADERS else "")
    return (
        f"A signature of {len(names)} of the {n_features} features ({shown}) reproduces the clusters in "
        f"{result.signature_accuracy:.0%} of samples, out of fold."
    )
