"""What the second release added to `cases`: any model, users' families, paths and more estimators.

To record them, run this module with that release first on the import path and a new folder as its argument.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import distributions as D

import torchclust as tc
from tests import densities
from tests.compatibility import cases, own_families
from tests.compatibility.cases import FRAME, KINDS, KNOWN, LABELS, X, mixture
from tests.densities import DATA, PoissonMixture
from torchclust import inference, models
from torchclust import penalties as P

VARYING = FRAME.drop(columns="h")
COUNTS = FRAME.add(4).clip(lower=0).mul(2).round()
ROUGH = np.where(np.arange(48) % 7 == 0, 1 - LABELS, LABELS)


class Coupled(models.DiagonalMixture):
    def penalty(self):
        return 2 * super().penalty() + 5 * (self.means**2 / self.variances).sum()


class Laplace(densities.Cells):
    penalty_on_values = P.Ridge(1.0)

    def cell(self, values, shape):
        return D.Laplace(values, shape)


def general(factory, **settings):
    return tc.PenalizedMixture(factory, **{"init": ROUGH, "random_state": 0} | settings)


def searched(factory, **settings):
    return tc.MixtureSearch((1, 2), model=factory, n_init=1, random_state=0, **settings)


def blank_modules():
    own = {"student": models.StudentMixture(2, 7, shared=False, mean_penalty=1.0), "own": own_families.Shifted(2, 7)}
    joint = models.PrecisionMixture(2, 7, covariance_penalty=P.JointGraphical(2.0, 1.0))
    return cases.blank_modules() | {name: module.double() for name, module in (own | {"joint": joint}).items()}


def fitted_modules():
    modules = blank_modules() | cases.fitted_modules()
    for name, location in (("student", "means"), ("own", "centers"), ("joint", "means")):
        modules[name].assign({location: X[:2]})
        inference.fit_mixture(modules[name], X)
    return modules


SAVED = {
    "student": lambda: general(models.StudentMixture).fit(FRAME),
    "own family": lambda: general(own_families.Shifted).fit(VARYING),
    "own search": lambda: searched(own_families.Shifted, strengths={"centers": 3}).fit(VARYING),
    "joint": lambda: tc.PenalizedGaussianMixture(covariance_type="full", init=ROUGH).fit(FRAME),
    "known": lambda: mixture(init=ROUGH).fit(FRAME, known_labels=KNOWN),
    "consensus": lambda: tc.ConsensusClustering(2, random_state=0).fit(FRAME),
}


def objects():
    later = {
        "path": tc.regularization_path(mixture(init=ROUGH), FRAME, strengths=3),
        "state": inference.State({"means": X[None, :2]}),
        "loss": inference.MinibatchLoss(fitted_modules()["diag"], 48).model,
        "student posterior": SAVED["student"]().posterior(FRAME, n_steps=10, n_draws=10),
        "scan": tc.sigclust(cases.VALUES, method="scan", n_sim=20, random_state=0),
        "consensus analysis": tc.analyze(FRAME, n_sim=20, random_state=0),
    }
    families = {"family": inference.Family, "built-in family": inference.family_of}
    later |= {name: make(fitted_modules()["diag"]) for name, make in families.items()}
    return cases.objects() | {name: fit() for name, fit in SAVED.items()} | later


def numbers(thing):
    if isinstance(thing, inference.Family):
        batch = {name: value.detach()[None] for name, value in thing.model.current().items()}
        return thing.density(batch)(models.Chunk(X[:3])).flatten().tolist()
    if isinstance(thing, inference.State):
        return thing[torch.tensor([0])].parameters["means"].flatten().tolist()
    if hasattr(thing, "signature_"):
        return thing.predict(FRAME).tolist()
    if hasattr(thing, "verdict") and hasattr(thing.model, "predict"):
        return [thing.pvalue, *thing.labels.tolist(), *thing.model.predict(FRAME).tolist()]
    return cases.numbers(thing)


def fitted_values(fit):
    if isinstance(fit, tc.estimators.RegularizationPath):
        parts = [fit.strengths, fit.values, fit.table.astype(float)]
    else:
        best = getattr(fit, "best_estimator_", fit)
        parts = [best.objective_, best.n_iter_, best.converged_, best.weights_, best.support_]
        parts += [value.detach() for name, value in best.module_.named_parameters() if name != "logits"]
        parts += [fit.results_.astype(float), fit.n_fits_] if best is not fit else []
    return np.concatenate([np.ravel(np.asarray(each, float)) for each in parts]).tolist()


def _fit(make, factory, x, **settings):
    return make(factory, **settings).fit(x)


OWN = {name: getattr(own_families, name) for name in ("Counts", "Watched", "Stepped")}
MODELS = {name: (kind, COUNTS) for name, kind in (OWN | {"Poisson": PoissonMixture}).items()}
MODELS |= {kind.__name__: (kind, VARYING) for kind in (own_families.Shifted, models.StudentMixture, Laplace)}
MODELS |= {"Coupled": (partial(Coupled, mean_penalty=2.0), VARYING)}
SOLVERS = ("em", "proximal")

FITS = {f"{n} {s}": partial(_fit, general, *MODELS[n], solver=s) for n in MODELS for s in SOLVERS}
FITS |= {
    f"{kind.__name__} {s}": partial(_fit, general, kind, x, n_components=3, init=densities.LABELS, solver=s)
    for kind, x in DATA.items()
    for s in SOLVERS
}
FITS |= {f"{n} search": partial(_fit, searched, *MODELS[n]) for n in ("Poisson", "Counts", "Shifted")}
FITS |= {
    f"{k} {s} under {type(p).__name__}": partial(_fit, mixture, k, FRAME, init=ROUGH, solver=s, mean_penalty=p)
    for k in KINDS
    for s, p in (("em", P.L1(2.0)), ("em", P.GroupLasso(1.0)), ("proximal", P.L1(2.0)))
}
FITS |= {
    "joint": SAVED["joint"],
    "joint search": lambda: tc.MixtureSearch((1, 2), covariance_type="full", n_init=1, random_state=0).fit(FRAME),
    "loadings": lambda: mixture("factor", init=ROUGH, n_factors=2, covariance_penalty=1.0).fit(FRAME),
    "exchange": lambda: mixture(init=ROUGH, exchange=True).fit(FRAME),
    "weighted": lambda: general(PoissonMixture).fit(COUNTS, None, 1 + np.arange(48) % 3, KNOWN),
    "minibatches": lambda: general(PoissonMixture, solver="proximal", batch_size=16).fit(COUNTS),
    "missing": lambda: general(models.StudentMixture).fit(FRAME.mask(FRAME > 4.5)),
    "path": lambda: tc.regularization_path(mixture(init=ROUGH), FRAME, strengths=12),
    "Poisson path": lambda: tc.regularization_path(general(PoissonMixture), COUNTS, strengths=[20, 10, 5]),
}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    from tests.compatibility import later_cases  # Pickles must not name `__main__`.

    cases.record(folder := Path(sys.argv[1]), later_cases)
    for name, fit in SAVED.items():
        tc.save(fit(), folder / f"{name.replace(' ', '_')}.safetensors")
