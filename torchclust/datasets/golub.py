"""The leukemia data of Golub et al. (1999)."""

from importlib.resources import files

import numpy as np
import pandas as pd

from .simulations import Dataset

_T_CELL = (2, 3, 6, 9, 10, 11, 14, 23)


def load_golub() -> Dataset:
    """Return 38 samples by 3051 probes, as prepared by Dudoit, Fridlyand and Speed (2002).

    `data` is a DataFrame and `target` a Series of the study's diagnoses: ALL-B, ALL-T and AML. The
    credit and licence are in `data/NOTICE.md` beside this file.
    """
    with files(__package__).joinpath("data/golub.npz").open("rb") as file, np.load(file) as stored:
        values, probes = stored["values"] / 1e5, stored["probes"].astype(str)
    numbers = range(1, len(values) + 1)
    samples = pd.Index([f"sample_{number}" for number in numbers], name="sample")
    diagnoses = ["AML" if number > 27 else "ALL-T" if number in _T_CELL else "ALL-B" for number in numbers]
    return Dataset(pd.DataFrame(values, samples, probes), pd.Series(diagnoses, samples, name="subtype"))
