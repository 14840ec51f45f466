"""What can be proved about devices without a GPU, and the same calls on one where there is."""

import numpy as np
import pytest
import torch

import torchclust as tc
from examples.new_penalty import LogSumWithoutProx
from tests.densities import FarNormal
from tests.helpers import KINDS, blobs, mixture, module, noisy, same, standardized
from tests.own_penalties import Jumps
from tests.probes import HostWaits
from torchclust import penalties as P
from torchclust.inference import differentiable_fit, fit_mixture, graphical_lasso, kmeans

X, LABELS = blobs(gap=7)
KNOWN = np.where(np.arange(60) < 6, LABELS, -1)
BATCHES = np.arange(60) // 20


def fitted(estimator, x, **arguments):
    estimator.fit(x, **arguments)
    if hasattr(estimator, "sample"):
        estimator.sample(3), estimator.bic(x), getattr(estimator, "precisions_", None)
    return estimator.predict(x)


def posterior(x, method):
    return (
        mixture("diag")
        .fit(x)
        .posterior(x, method, n_steps=10, n_draws=10, n_warmup=10, n_chains=1)
        .membership.argmax(1)
    )


def differentiated(x):
    fit, x = mixture(mean_penalty=P.GroupLasso(2.0), standardize=False).fit(x), (x - x.mean(0)).requires_grad_()
    fitted_model = fit.module_.with_values(differentiable_fit(fit.module_, x))
    fitted_model.means.square().sum().backward()
    assert x.grad.abs().sum() > 0
    return fitted_model.responsibilities(x).argmax(1).cpu()


def loaded(x, folder):
    tc.save(mixture().fit(x), folder / "m")
    return tc.load(folder / "m", device=x.device).predict(x)


CALLS = {f"{k} {s}": lambda x, k=k, s=s: fitted(mixture(k, solver=s), x) for k in KINDS for s in ("em", "proximal")}
CALLS |= {
    f"sparse {c}": lambda x, c=c: fitted(tc.SparseKMeans(criterion=c, n_permutations=3, random_state=0), x)
    for c in ("bic", "gap", "adjusted_bic", "prediction_strength")
}
CALLS |= {
    m: lambda x, m=m: tc.sigclust(x, method=m, n_sim=20, random_state=0).labels
    for m in ("soft", "hard", "sample", "rotation", "scan")
}
CALLS |= {
    "penalties": lambda x: fitted(
        mixture(
            mean_penalty=P.CAP(1.0, [0] * 4 + [1] * 4, 3) + P.PairwiseFusion(), covariance_penalty=P.MCP(), max_iter=4
        ),
        x,
    ),
    "neighbours": lambda x: fitted(
        mixture(
            mean_penalty=P.TotalVariation() + P.TotalVariation.on_grid(0.5, (2, 4)) + P.GraphLaplacian(),
            covariance_penalty=P.SortedL1(),
            max_iter=1,
            n_init=1,
        ),
        x,
    ),
    "no prox": lambda x: fitted(
        mixture(mean_penalty=Jumps(), covariance_penalty=LogSumWithoutProx(), max_iter=1, n_init=2), x
    ),
    "path": lambda x: tc.regularization_path(mixture(), x, strengths=3).labels[-1],
    "implicit": differentiated,
    "adaptive": lambda x: fitted(mixture(adaptive=True), x, sample_weight=1 + LABELS, known_labels=KNOWN),
    "minibatches": lambda x: fitted(mixture(solver="proximal", batch_size=20, init=LABELS), x),
    "search": lambda x: fitted(tc.MixtureSearch((1, 2), random_state=0), x),
    "cv": lambda x: fitted(
        tc.MixtureSearch(2, covariance_type="tied", mean_strengths=2, covariance_strengths=2, random_state=0), x
    ),
    "student": lambda x: fitted(tc.PenalizedMixture(tc.models.StudentMixture, n_init=2, random_state=0), x),
    "own model": lambda x: fitted(
        tc.MixtureSearch(2, model=FarNormal, strengths={"values": 2}, solver="proximal", n_init=2, random_state=0), x
    ),
    "resampled": lambda x: fitted(tc.ResampledSparseKMeans(2, 5, random_state=0), x),
    "wishart": lambda x: tc.sigclust(x.repeat(1, 20), noise=1.0, n_sim=20, random_state=0).labels,
    "tree": lambda x: tc.sigclust_tree(x, n_sim=20, min_size=40, random_state=0).labels,
    "scan tree": lambda x: (
        tc.sigclust_tree(x, method="scan", n_sim=20, min_size=40, adjust_for=BATCHES, random_state=0).labels
    ),
    "statistic": lambda x: (
        tc.sigclust(x, method="scan", n_sim=20, statistic=lambda batch: batch[..., 0].amax(1), random_state=0).labels
    ),
    "analyze adjusted": lambda x: (
        tc.analyze(x, 2, adjust_for=BATCHES, annotations=LABELS, n_sim=20, n_resamples=3, random_state=0).labels
    ),
    "analyze": lambda x: tc.analyze(x, 2, n_sim=20, n_resamples=3, random_state=0).labels,
    "analyze counts": lambda x: (
        tc.analyze((x / 4).exp().repeat(1, 4).mul(30).round(), 2, n_sim=20, n_resamples=3, random_state=0).labels
    ),
    "analyze sparse": lambda x: (
        tc.analyze(x, 2, method="sparse-kmeans", n_sim=20, n_resamples=3, random_state=0).labels
    ),
    "consensus": lambda x: fitted(tc.ConsensusClustering(max_clusters=3, n_resamples=3, random_state=0), x),
    "svi": lambda x: posterior(x, "svi"),
    "nuts": lambda x: posterior(x, "nuts"),
    "eigenvalues": lambda x: (
        tc.sigclust(x, eigenvalues=tc.posterior_eigenvalues(x, n_steps=10, n_draws=10), n_sim=20).labels
    ),
    "kmeans": lambda x: kmeans(x, 2, generator=torch.Generator(x.device).manual_seed(0)).labels.cpu(),
}


@noisy
@pytest.mark.parametrize("name", CALLS)
def test_float32_on_the_cpu_under_a_meta_default(name):
    x = torch.from_numpy(X).float()
    with torch.device("meta"):
        assert same(CALLS[name](x), LABELS)


def test_tensor_functions_and_files_under_a_meta_default(tmp_path):
    x = torch.from_numpy(X).float()
    with torch.device("meta"):
        assert same(loaded(x, tmp_path), LABELS)
        result = graphical_lasso(x.T.cov(), 0.5)
    assert (result.precision.device.type, result.precision.dtype, bool(result.converged)) == (
        "cpu",
        torch.float32,
        True,
    )


@noisy
@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", CALLS)
def test_cuda(name, dtype):
    assert same(CALLS[name](torch.from_numpy(X).to("cuda", dtype)), LABELS)


@pytest.mark.parametrize("kind", ["tied_diag", "diag", "factor"])
def test_em_waits_for_the_device_every_fourth_step(kind):
    counts, x = [], standardized(blobs(gap=0.5)[0])
    for steps in (8, 48):
        with HostWaits() as probe:
            model = module(kind, 2, 8, mean_penalty=0 if kind == "factor" else 0.5)
            assert fit_mixture(model, x, tol=-1, max_iter=steps).n_iter == steps
        counts.append(probe.count)
    assert counts[1] - counts[0] == 40 / 4


def test_sigclust_waits_do_not_grow_with_the_draws():
    counts = []
    for n_sim in (50, 500):
        with HostWaits() as probe:
            tc.sigclust(X, n_sim=n_sim, random_state=0)
        counts.append(probe.count)
    assert counts[1] <= counts[0] + 5 < 60
