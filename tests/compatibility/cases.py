"""Objects and fits whose results a release recorded, so that later code can be held to them.

To record a new release, run this file with that release first on the import path and a new folder as its
argument. Never write an existing folder again.
"""

import ast
import json
import pickle
import sys
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.pipeline import make_pipeline

import torchclust as tc
from torchclust import inference, models
from torchclust import penalties as P

KINDS = ("tied_diag", "diag", "tied", "full", "factor")
LABELS = np.arange(48) % 2
VALUES = np.random.default_rng(0).normal(size=(48, 7)) + np.outer(LABELS, [4, 3, 2, 0, 0, 0, 0])
VALUES += np.outer(np.random.default_rng(1).normal(size=48), [0.5, -0.5, 0.5, 1, 1, -1, 0])
FRAME = pd.DataFrame(VALUES, columns=list("abcdefg")).assign(h=1.0)
X = torch.from_numpy((VALUES - VALUES.mean(0)) / VALUES.std(0))
KNOWN = np.where(np.arange(48) < 8, LABELS, -1)


def papers_penalty(kind):
    """The first release's default for `full`, which later ones give when it is named."""
    return {"covariance_penalty": "l1"} if kind == "full" and hasattr(P, "JointGraphical") else {}


def mixture(kind="diag", k=2, **settings):
    return tc.PenalizedGaussianMixture(k, covariance_type=kind, random_state=0, **papers_penalty(kind), **settings)


def search(kind="diag", **settings):
    return tc.MixtureSearch((1, 2, 3), covariance_type=kind, random_state=0, **papers_penalty(kind), **settings)


def blank_modules():
    """Modules as a user's code builds them before it loads a state dict."""
    weighted = {"mean_penalty": P.L1(2.0, [1.0] * 7) + P.GroupLasso(1.0), "dtype": torch.float64}
    return {
        "diag": models.DiagonalMixture(2, 7, covariance_penalty=P.L1(1.0, [2.0] * 7), **weighted),
        "tied_diag": models.DiagonalMixture(2, 7, shared=True, variance_scheme="linear", dtype=torch.float64),
        "full": models.PrecisionMixture(2, 7, covariance_penalty=2.0, **weighted),
        "factor": models.FactorMixture(2, 7, 1, covariance_penalty=P.SCAD(1.0), **weighted),
        "spectrum": models.FactorModel.from_data(X, 0.3, 0.1),
    }


def fitted_modules():
    modules = blank_modules()
    inference.fit_factor_model(modules["spectrum"])
    for name in ("diag", "tied_diag", "full", "factor"):
        modules[name].assign({"means": X[:2]})
        inference.fit_mixture(modules[name], X)
    return modules


def objects():
    """One of each kind of thing that a user could pickle."""
    modules, generator, quick = fitted_modules(), torch.Generator().manual_seed(0), {"n_sim": 20, "random_state": 0}
    steps = tc.Preparation(standardize=True), tc.Clip(-3, 3), tc.Log(offset=4), tc.DudoitFilter(1, 0)
    return {kind: mixture(kind).fit(FRAME) for kind in KINDS} | {
        "groups": mixture(mean_penalty=P.GroupLasso(2.0, {"g": ["a", "b"]}) + P.MCP(1.0)).fit(FRAME),
        "search": search(mean_strengths=3, covariance_strengths=2).fit(FRAME),
        "sparse": tc.SparseKMeans(n_bounds=3, random_state=0).fit(FRAME),
        "pipeline": make_pipeline(*steps, tc.MostVariable(5), tc.ResampledSparseKMeans(2, 3, random_state=0)).fit(
            FRAME
        ),
        "posterior": mixture().fit(FRAME).posterior(FRAME, n_steps=10, n_draws=10),
        "sigclust": tc.sigclust(VALUES, **quick),
        "tree": tc.sigclust_tree(VALUES, min_size=30, **quick),
        "analysis": tc.analyze(FRAME, 2, covariance_type="tied", **quick),
        "solver": inference.fit_mixture(fitted_modules()["diag"], X),
        "glasso": inference.graphical_lasso(X.T.cov(), 0.2),
        "kmeans": inference.kmeans(X, 2, generator=generator),
        "sparse_kmeans": inference.sparse_kmeans(X, 2, [1.5], generator=generator),
        "program": modules["diag"].program(priors={"means": models.Horseshoe()}, free_center=True),
        "widened_program": modules["tied_diag"].program(improper="widen"),
        "factor_program": modules["spectrum"].program(),
        "distribution": modules["full"].distribution(),
        "chunk": models.Chunk.of(X[:2]),
        "statistics": modules["diag"].statistics(models.Chunk(X[:2]), torch.eye(2).double()),
        "adam": inference.ProximalAdam(modules["diag"].parameter_groups()),
        "sgd": inference.ProximalSGD(modules["diag"].parameter_groups()),
        "fista": inference.AcceleratedProximalGradient(modules["diag"].parameter_groups()),
        "dataset": tc.datasets.make_huang(n_samples=4, n_features=3, random_state=0),
    }


def numbers(thing):
    """What an object computes or holds, as a flat list."""
    if isinstance(thing, torch.nn.Module):
        parts = [thing.log_prob(X[:3]), thing.loss(X)]
    elif hasattr(thing, "sample_parameters"):
        from pyro import poutine

        parts = [poutine.trace(poutine.condition(thing, data=thing.start())).get_trace(X).log_prob_sum()]
    elif hasattr(thing, "log_prob"):
        parts = [thing.log_prob(X[:3])]
    elif hasattr(thing, "intervals"):
        parts = [thing.predict_proba(FRAME[:3]), thing.intervals(), thing.relevance()]
    elif hasattr(thing, "predict"):
        parts = [
            thing.predict(FRAME),
            (thing.transform if hasattr(thing, "transform") else thing.score_samples)(FRAME)[:3],
        ]
    elif hasattr(thing, "param_groups"):
        parts = [group["params"][0] for group in thing.param_groups]
    else:
        parts = [each for each in vars(thing).values() if isinstance(each, (float, torch.Tensor, np.ndarray))]
        parts = [thing.pvalue, thing.labels, numbers(thing.model)] if hasattr(thing, "model") else parts
    arrays = [np.asarray(each.detach() if isinstance(each, torch.Tensor) else each, float).ravel() for each in parts]
    return np.concatenate(arrays).tolist()


FITS = {f"{k} {s}": lambda k=k, s=s: mixture(k, solver=s).fit(FRAME) for k in KINDS for s in ("em", "proximal")}
FITS |= {f"{k} search": lambda k=k: search(k).fit(FRAME) for k in KINDS}
FITS |= {f"{k} adaptive": lambda k=k: mixture(k, adaptive=True).fit(FRAME) for k in KINDS}
FITS |= {f"{k} from labels": lambda k=k: mixture(k, init=LABELS).fit(FRAME, None, 1 + LABELS, KNOWN) for k in KINDS}
FITS |= {
    "linear": lambda: mixture(k=3, variance_scheme="linear", standardize=False).fit(FRAME),
    "missing": lambda: mixture().fit(FRAME.mask(FRAME > 4.5)),
    "groups": lambda: mixture(mean_penalty=P.GroupLasso(4.0), covariance_penalty=P.MCP(3.0)).fit(FRAME),
    "minibatches": lambda: mixture(solver="proximal", batch_size=16, n_init=2).fit(FRAME),
    "adaptive search": lambda: search(adaptive=True).fit(FRAME),
    "tuning set": lambda: search(mean_penalty=P.GroupLasso()).fit(FRAME[:36], tuning_set=FRAME[36:]),
    "loadings search": lambda: search("factor", n_factors=1, covariance_strengths=3).fit(FRAME),
}


def fitted_values(fit):
    best, results = getattr(fit, "best_estimator_", fit), getattr(fit, "results_", pd.DataFrame({"n": []}))
    parts = [best.objective_, best.n_iter_, best.weights_, best.means_, best.support_, best.bic(FRAME)]
    parts += [best.covariances_.sum(-1), getattr(fit, "n_fits_", 0), results.astype(float).sum()]
    return np.concatenate([np.ravel(each) for each in parts]).astype(float).tolist()


def import_paths():
    """Return every module of the package, with the public names that it defines."""
    root = Path(tc.__file__).parent
    packages = ("datasets", "estimators", "inference", "io", "models", "penalties", "plot", "testing")
    public = {name for package in packages for name in import_module(f"torchclust.{package}").__all__}
    return {
        ".".join(path.relative_to(root.parent).with_suffix("").parts): [
            node.name for node in ast.parse(path.read_text()).body if getattr(node, "name", None) in public
        ]
        for path in sorted(root.rglob("[a-z]*.py"))
    }


def record(folder, cases):
    """Write what the installed release makes of a module of cases, such as this one."""
    things, modules = cases.objects(), cases.fitted_modules()
    folder.mkdir()
    (folder / "objects.pickle").write_bytes(pickle.dumps(things))
    torch.save(modules, folder / "modules.pt")
    torch.save({name: module.state_dict() for name, module in modules.items()}, folder / "state_dicts.pt")
    expected = {
        "objects": {name: cases.numbers(thing) for name, thing in things.items()},
        "modules": {name: numbers(module) for name, module in modules.items()},
        "fits": {name: cases.fitted_values(fit()) for name, fit in cases.FITS.items()},
        "import_paths": import_paths(),
    }
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    record(Path(sys.argv[1]), sys.modules[__name__])
