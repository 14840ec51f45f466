"""The files that a folder of results can hold, and how to tell them from a user's own of the same name."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from .writing import MODEL

_PAGE = rb'(?s)<!DOCTYPE html>\s<html lang="en">.*<title>(Clusters|Replication) in '
_HEAD_BYTES = 2**16

ANALYSIS = {
    "clusters.csv": rb"sample,cluster,confidence(,outlier)?\n",
    "features.csv": rb"feature,selected,weight,",
    "markers.csv": rb"cluster,feature,direction,effect_size,in_signature\n",
    "signature.csv": rb"feature(,mean_.*)?\n",
    "by_k.csv": rb"k,silhouette,agreement,score,",
    "levels.csv": rb"sample(,k_\d+)*\n",
    "tests.csv": rb"test,kind,n_samples,statistic,",
    "pairs.csv": rb"cluster_a,cluster_b,n_a,n_b,verdict,",
    "associations.csv": rb"annotation,kind,n_samples,strength,",
    "edges.csv": rb"cluster,feature_a,feature_b,partial_correlation",
    "blocks.csv": rb"block,n_samples,n_features,kind,",
    "survival.csv": rb"cluster,time,at_risk,n_events,",
    MODEL: rb'(?s).{8}\{.*"format":"torchclust"',
    "report.html": _PAGE,
    "summary.json": rb'\{\n  "',
}
"""What an analysis can write, with how each file begins."""

REPLICATION = {
    "replication.csv": rb"cluster,size,share,fitted_share,agreement,pvalue,replicates\n",
    "replication_markers.csv": rb"cluster,feature,fitted,new\n",
    "replication.html": _PAGE,
}


def digests(texts: Mapping[str, str]) -> dict[str, str]:
    """Return each file's SHA-256, for summary.json to record."""
    return {name: hashlib.sha256(text.encode()).hexdigest() for name, text in texts.items()}


def earlier_analysis(folder: Path) -> set[str]:
    """Return the files that an analysis wrote and nobody has changed since.

    Its summary.json has each table's digest. Before version 0.3 it had none, and how a table begins must do.
    """
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
        recorded = summary.get("tables") if summary["versions"]["torchclust"] else {}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return set()
    if not isinstance(recorded, dict):
        return _beginning_as(ANALYSIS, folder, ANALYSIS)
    tables = [name for name in ANALYSIS if name.endswith(".csv")]
    unchanged = {name for name in tables if name in recorded and _digest(folder / name) == recorded[name]}
    return unchanged | _beginning_as(ANALYSIS, folder, ANALYSIS.keys() - tables)


def earlier_replication(folder: Path) -> set[str]:
    """Return the files that a replication wrote."""
    return _beginning_as(REPLICATION, folder, REPLICATION)


def _digest(path: Path) -> str | None:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else None


def _beginning_as(beginnings: Mapping[str, bytes], folder: Path, names: Iterable[str]) -> set[str]:
    found = set()
    for name in names:
        if (folder / name).is_file():
            with (folder / name).open("rb") as file:
                found |= {name} if re.match(beginnings[name], file.read(_HEAD_BYTES)) else set()
    return found
