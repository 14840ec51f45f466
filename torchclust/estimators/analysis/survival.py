"""Survival by cluster: Kaplan-Meier curves from SciPy, and the log-rank test from statsmodels."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..._warnings import warn
from ..preparation.sheets import amounts, categories, listed
from ..validation import encode_labels

_EVENT = r"1|true|yes|y|dead|died|deceased|death|event|relapsed?|recurred|recurrence|progressed|progression|1:.*"
_CENSORED = r"0|false|no|n|alive|living|censored|none|no event|disease ?free|0:.*"
_TIME_COLUMN = re.compile(
    r"surv|follow.?up|futime|time.to|to.death|(^|[^a-z])(os|[dpre]fs|dmfs|dss|[dp]fi)($|[^a-z])", re.I
)
_PERHAPS_TIME = re.compile(r"time|days|weeks|months|years", re.I)
_EVENT_COLUMN = re.compile(r"status|event|cens|dead|death|died|vital|relapse|recur|fustat", re.I)


@dataclass(frozen=True)
class Survival:
    """How long the samples of each cluster go without an event. Outliers are left out.

    Attributes:
        time: The name of the column of times.
        event: That of the events.
        statistic: The log-rank chi-square, or NaN if there is nothing to compare.
        degrees_of_freedom: Its degrees of freedom.
        pvalue: Its p-value. It is sound if survival played no part in the clustering, or in your choice of K.
        clusters: A row per `cluster`: `n_samples`, `n_events` and the `median` time, which is NaN if not reached.
        curves: A row per `cluster` and `time`: the samples `at_risk`, `n_events`, `n_censored`, the Kaplan-Meier
            estimate of `survival`, and its 95% limits `lower` and `upper` on the log-log scale.
    """

    time: str
    event: str
    statistic: float
    degrees_of_freedom: int
    pvalue: float
    clusters: pd.DataFrame = field(repr=False)
    curves: pd.DataFrame = field(repr=False)


def outcomes_of(sheet: pd.DataFrame, names: Any) -> pd.DataFrame:
    """Return the two named columns as times and as events of 0 and 1, with NaN where they are unknown."""
    if not isinstance(names, (list, tuple)) or len(names) != 2 or not all(np.isscalar(each) for each in names):
        raise ValueError(f"survival must name two columns of the annotations, as in ('time', 'event'); got {names!r}.")
    time, event = map(str, names)
    if (absent := [name for name in (time, event) if name not in sheet]) or time == event:
        known = listed(sheet.columns) or "no columns"
        raise ValueError(
            f"survival names {listed(absent or [time])}, and the annotations have {known}. Name their column of "
            "times, and then that of events."
        )
    times, events = amounts(sheet[time]), _events(sheet[event])
    bad = (times.isna() & categories(sheet[time]).notna()) | (times < 0) | np.isinf(times)
    if bad.any() or sheet[time].dtype.kind == "M":
        raise ValueError(
            f"The column {time!r} must hold durations that are not negative, and has "
            f"{listed(sheet[time][bad if bad.any() else ~bad].head(3))}. Mend or empty those cells."
        )
    if events is None:
        raise ValueError(
            f"The column {event!r} must say whether there was an event, and has {listed(sheet[event].dropna())}. "
            "Write 1 for an event and 0 for a censored time, and name the column of times first."
        )
    if set(categories(sheet[event]).dropna()) == {"1", "2"}:
        warn(f"In the column {event!r} we took 2 as an event and 1 as censored, as R does.", stacklevel=4)
    elif "cens" in event.lower() and not categories(sheet[event]).str.lower().eq("censored").any():
        warn(f"We took 1 or yes in {event!r} as an event. If it means censored, reverse it.", stacklevel=4)
    if not (times.notna() & events.notna()).any():
        raise ValueError(f"No sample has both a {time!r} and an {event!r}. Check those columns.")
    return pd.DataFrame({time: times.to_numpy(), event: events.to_numpy()}, sheet.index)


def _events(column: pd.Series) -> pd.Series | None:
    words = categories(column).map(str.lower, na_action="ignore")
    if set(words.dropna()) == {"1", "2"}:
        return words.astype(float) - 1
    codes = {word: 1.0 for word in words.dropna().unique() if re.fullmatch(_EVENT, word)}
    codes |= {word: 0.0 for word in words.dropna().unique() if re.fullmatch(_CENSORED, word)}
    return words.map(codes).astype(float) if words.dropna().isin(list(codes)).all() else None


def censored_times(sheet: pd.DataFrame) -> dict[str, str | None]:
    """Return the columns that seem to hold censored times, each with the likeliest column of events, or None."""
    named = [name for name in sheet if _EVENT_COLUMN.search(name) or _TIME_COLUMN.search(name)]
    events = [name for name in named if sheet[name].nunique() == 2 and _events(sheet[name]) is not None]
    found = {}
    for name in sheet:
        is_named = _TIME_COLUMN.search(name) or (events and _PERHAPS_TIME.search(name) and "age" not in name.lower())
        if is_named and (times := amounts(sheet[name])).nunique() > 2 and times.min() >= 0:
            found[name] = max(events, key=lambda event: event[:2].lower() == name[:2].lower(), default=None)
    return found


def compare_survival(outcomes: pd.DataFrame, labels: np.ndarray) -> Survival:
    """Compare the (n,) clusters in the result of `outcomes_of`."""
    if not (known := outcomes.notna().all(axis=1).to_numpy()).any():
        raise ValueError("Only samples that belong to no cluster have a survival. Leave survival out.")
    (times, events), (codes, names) = outcomes[known].to_numpy().T, encode_labels(labels[known])
    curves = [_curve(times[codes == code], events[codes == code] == 1) for code in range(len(names))]
    counts = {"n_samples": np.bincount(codes), "n_events": np.bincount(codes, events).astype(int)}
    clusters = pd.DataFrame({"cluster": names, **counts, "median": [_median(each) for each in curves]})
    table = pd.concat(curves, keys=names.tolist(), names=["cluster"]).droplevel(1).reset_index()
    time, event = outcomes.columns
    return Survival(time, event, *_log_rank(times, events, codes), clusters, table)


def _curve(times: np.ndarray, events: np.ndarray) -> pd.DataFrame:
    estimate = stats.ecdf(stats.CensoredData.right_censored(times, ~events)).sf
    steps, places, counts = np.unique(times, return_inverse=True, return_counts=True)
    seen, chances = np.bincount(places, events).astype(int), estimate.evaluate(steps)
    at_risk = counts[::-1].cumsum()[::-1]
    with np.errstate(divide="ignore", invalid="ignore"):  # Greenwood's variance has no limits at a survival of 0 or 1.
        error = np.sqrt(np.cumsum(seen / (at_risk * (at_risk - seen)))) / np.log(chances)
        lower, upper = (np.where(chances < 1, chances ** np.exp(z * error), np.nan) for z in stats.norm.interval(0.95))
    columns = {"time": steps, "at_risk": at_risk, "n_events": seen, "n_censored": counts - seen, "survival": chances}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper})


def _median(curve: pd.DataFrame) -> float:
    """Return the time at which the curve passes one half, or the middle of the stretch for which it stays there."""
    reached, passed = (curve["time"][curve["survival"] <= 0.5 + slack].min() for slack in (1e-9, -1e-9))
    return float(reached if np.isnan(passed) else (reached + passed) / 2)


def _log_rank(times: np.ndarray, events: np.ndarray, codes: np.ndarray) -> tuple[float, int, float]:
    from statsmodels.duration.survfunc import survdiff  # It takes a second to import.

    first = times[events == 1].min(initial=np.inf)
    kept = np.isin(codes, codes[times >= first])  # A cluster that is gone before any event says nothing.
    freedom = len(np.unique(codes[kept])) - 1
    try:
        statistic = float(survdiff(times[kept], events[kept], codes[kept])[0]) if freedom > 0 else np.nan
    except np.linalg.LinAlgError:
        statistic = np.nan
    return statistic, max(freedom, 0), float(stats.chi2.sf(statistic, freedom))
