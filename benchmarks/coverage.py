"""How often 90% credible intervals hold the true means: 100 rows, 12 features, of which 4 differ by 2."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

import torchclust as tc
from torchclust.models import Horseshoe

from .common import run
from .figures import across, shown

PRIORS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "default L1": ({}, {}),
    "weak L1": ({"mean_penalty": 2.0}, {}),
    "horseshoe": ({}, {"priors": {"means": Horseshoe()}}),
}


@shown(
    {
        "Prior": "{prior}",
        "NUTS: means that differ, noise": "{real_nuts:.0%}, {noise_nuts:.0%}",
        "SVI": "{real_svi:.0%}, {noise_svi:.0%}",
    },
    across("prior", "method"),
)
def intervals(options: Namespace) -> Iterator[dict[str, Any]]:
    truth = np.outer([-1.0, 1.0], np.arange(12) < 4)
    for name, (settings, prior) in PRIORS.items():
        for method in ("nuts", "svi"):
            hits, collapsed = [], 0
            # The horseshoe's funnel takes NUTS minutes for each data set.
            count = max(options.repeats // 4, 1) if prior and method == "nuts" else options.repeats
            for seed in range(count):
                rng = np.random.default_rng(seed)
                x = truth[rng.integers(2, size=100)] + rng.standard_normal((100, 12))
                model = tc.PenalizedGaussianMixture(covariance_type="tied_diag", random_state=seed, **settings).fit(x)
                means = model.posterior(x, method, n_chains=1, n_warmup=100, n_draws=200, **prior).draws["means"]
                means = means[:, model.means_[:, 0].argsort()]
                lower, upper = np.quantile(means, [0.05, 0.95], axis=0)
                hits.append((lower <= truth) & (truth <= upper))
                collapsed += (means[:, 1, :4] - means[:, 0, :4]).mean(1).min() < 0.5
            shares = np.mean(hits, (0, 1))
            figures = {"all": shares.mean(), "real": shares[:4].mean(), "noise": shares[4:].mean()}
            yield {"prior": name, "method": method, "data_sets": count} | figures | {"collapsed": collapsed}


if __name__ == "__main__":
    run(__doc__, intervals, repeats=20)
