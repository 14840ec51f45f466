"""A mixture inside a larger Pyro model, which learns a batch effect together with the clusters."""

import torchclust.models.pyro  # noqa: F401  Pyro 1.9 can be imported on torch 2.16 only after this.

# isort: split
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value
from torch import Tensor

from torchclust.inference import fit_mixture, kmeans
from torchclust.models import DiagonalMixture, ModelDistribution


def main() -> float:
    pyro.set_rng_seed(0)
    batch, effect = (torch.arange(200) % 2).float(), torch.randn(10)
    x = torch.randn(200, 10) + batch[:, None] * effect
    x[:100, :3] += 5
    x -= x[batch == 0].mean(0)

    mixture = DiagonalMixture(2, 10, shared=True, mean_penalty=1.0)
    labels = kmeans(x, 2, generator=torch.Generator().manual_seed(0)).labels
    mixture.assign({"means": torch.stack([x[labels == k].mean(0) for k in range(2)])})
    fit_mixture(mixture, x)

    program = mixture.program()

    def model(x: Tensor, batch: Tensor) -> None:
        parameters = program.sample_parameters()  # The mixture's sites, with its penalty as their prior.
        shift = pyro.sample("shift", dist.Normal(torch.zeros(10), 2.0).to_event(1))
        with pyro.plate("samples", len(x)):
            pyro.sample("obs", ModelDistribution(mixture, parameters), obs=x - batch[:, None] * shift)

    guide = AutoNormal(model, init_loc_fn=init_to_value(values=program.start() | {"shift": torch.zeros(10)}))

    with pyro.get_param_store().scope():
        svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.995}), Trace_ELBO())
        for _ in range(400):
            svi.step(x, batch)
        error = float((guide.median()["shift"] - effect).abs().mean())
    print(f"The batch effect has a mean size of {effect.abs().mean():.2f}, and is estimated to within {error:.2f}.")
    return error


if __name__ == "__main__":
    main()
