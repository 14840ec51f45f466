"""The words that mark a column as an annotation of the samples. The readers and the preparation share them."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

LONGEST_HEADING = 80
_PUNCTUATION = re.compile(r"[\W_]+")


class Vocabulary:
    """Headings that mean one kind of thing, however they are capitalized and punctuated."""

    def __init__(self, pattern: str) -> None:
        self._match = re.compile(pattern).fullmatch

    def __contains__(self, name: str) -> bool:
        return len(name) <= LONGEST_HEADING and bool(self._match(plain(name)))

    def among(self, names: Iterable[str]) -> np.ndarray:
        """Return a mask of the names that belong."""
        return np.array([name in self for name in names], dtype=bool)


def plain(name: str) -> str:
    """Keep only letters and digits, in lower case. R turns 'Gene name' into 'Gene.name', and others use '_'."""
    return _PUNCTUATION.sub("", name.lower())


_CLASSES = (
    r"(sample|patient|cell|tumou?r|cancer|disease|tissue|true|class)?"
    r"(label|class|classe|group|subtype|type|condition|diagnosis|phenotype|status|category|treatment|genotype)"
    r"(s|es|id|label|code)?|(cluster|batch|plate|cohort|site|lane|donor)(id|no|number)?|target|outcome|response|"
    r"sex|gender|stage|grade|tissue|species|replicate|timepoint"
)
OF_SAMPLES = Vocabulary(_CLASSES)
"""The classes that samples fall into."""

_SERIALS = (
    r"(sample|patient|subject|case|participant|individual|record|row|animal)?(id|no|nr|number)|iid|idx|index|"
    r"unnamed\d+|(run|injection)order|samples?|patients?|subjects?"
)
SERIAL = Vocabulary(_SERIALS)
"""A number that only tells samples apart."""

TALLY = Vocabulary(r"n(um|umber)?(of)?(otus|asvs|genes|features|reads|counts|tokens)")
"""How much was measured of each sample."""

RELATIVE = Vocabulary(r"fid|pat|mat|(family|father|mother|paternal|maternal)(id)?")
"""A pedigree's columns. Some are also names of genes, so they count only in front of other annotations."""

_ANNOTATION = Vocabulary(f"{_CLASSES}|{_SERIALS}|targetid")  # In a file, target_id heads transcripts.
_TRAIT = re.compile(r"age([ _.(].*)?|sex|gender|year|stage|grade|response", re.IGNORECASE)


def is_annotation(name: object, among_many: bool) -> bool:
    """Say whether a heading alone marks a column. A trait such as age is a feature like any other in a short table."""
    if not isinstance(name, str):
        return False
    return among_many if _TRAIT.fullmatch(name.strip()) or name in TALLY else name in _ANNOTATION
