"""A new penalty, checked and then used by EM, the proximal solver and the search."""

import torch
from torch import Tensor

import torchclust as tc


class LogSum(tc.penalties.Penalty):
    def forward(self, x: Tensor) -> Tensor:
        return self.strength * torch.log1p(x.abs() / 0.5).sum()

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        pull, size = step * self.strength, x.abs()
        root = ((size - 0.5 + ((size + 0.5) ** 2 - 4 * pull).clamp_min(0).sqrt()) / 2).clamp_min(0)
        beats_zero = (root - size) ** 2 / 2 + pull * torch.log1p(root / 0.5) < size**2 / 2
        return x.sign() * root * beats_zero


class LogSumWithoutProx(tc.penalties.Penalty):
    def forward(self, x: Tensor) -> Tensor:
        return self.strength * torch.log1p(x.abs() / 0.5).sum()


def main() -> dict[str, object]:
    data = tc.datasets.make_xie(2, random_state=0)
    tc.testing.check_penalty(LogSum(3.0))
    fits = {}
    for penalty in (LogSum(7.0), LogSumWithoutProx(7.0)):
        for solver in ("em", "proximal"):
            model = tc.PenalizedGaussianMixture(2, covariance_type="tied_diag", mean_penalty=penalty, solver=solver)
            fits[f"{type(penalty).__name__}, {solver}"] = model.set_params(random_state=0).fit(data.data)
    search = tc.MixtureSearch((1, 2, 3), covariance_type="tied_diag", mean_penalty=LogSum(), random_state=0)
    fits["LogSum, search"] = search.fit(data.data)
    for name, fit in fits.items():
        print(f"{name}: {fit.support_[:21].sum()} of 21 real features, and {fit.support_[21:].sum()} of 279 others")
    return fits


if __name__ == "__main__":
    main()
