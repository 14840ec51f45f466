"""A new mixture for counts: checked, fitted by both solvers, searched over K, sampled in Pyro, and saved."""

import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.distributions import Distribution, Independent, Poisson

import torchclust as tc


class PoissonMixture(tc.models.BaseMixture):
    def __init__(self, n_components: int, n_features: int) -> None:
        super().__init__(n_components, n_features)
        self.log_rates = nn.Parameter(torch.zeros(n_components, n_features))
        self.register_penalty("log_rates", tc.penalties.PairwiseFusion(25.0))

    def components(self) -> Distribution:  # Batch shape (K,), event shape (p,).
        return Independent(Poisson(self.log_rates.exp()), 1)


def make_counts(seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return 120 x 30 counts in three clusters, each with two of the first six features four times as high."""
    rng, labels = np.random.default_rng(seed), np.arange(120) % 3
    rates = np.tile(rng.uniform(2, 6, 30), (3, 1))
    rates[np.arange(6) // 2, np.arange(6)] *= 4
    return rng.poisson(rates[labels]), labels


def main() -> dict[str, object]:
    counts, _ = make_counts()
    tc.testing.check_mixture(PoissonMixture, counts, n_components=3)
    fits = {
        solver: tc.PenalizedMixture(PoissonMixture, 3, solver=solver, random_state=0).fit(counts)
        for solver in ("em", "proximal")
    }
    for solver, fit in fits.items():
        print(f"{solver}: objective {fit.objective_:.3f}, features {np.flatnonzero(fit.support_)}")
    search = tc.MixtureSearch((1, 2, 3, 4), model=PoissonMixture, n_init=3, random_state=0).fit(counts)
    print(f"The search chose {search.best_params_}, with features {np.flatnonzero(search.support_)}")
    posterior = search.posterior(counts, n_steps=200, n_draws=200)
    print(posterior.intervals(0.9, "log_rates").head(3))
    with tempfile.TemporaryDirectory() as folder:
        tc.save(search, Path(folder, "counts.safetensors"))
        loaded = tc.load(Path(folder, "counts.safetensors"), models=[PoissonMixture])
    return fits | {"search": search, "posterior": posterior, "loaded": loaded}


if __name__ == "__main__":
    main()
