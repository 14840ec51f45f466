"""Uncertainty for the genes that a mixture selects in the leukemia data."""

import pandas as pd

import torchclust as tc


def main() -> pd.DataFrame:
    x = tc.MostVariable(300).fit_transform(tc.datasets.load_golub().data)
    model = tc.PenalizedGaussianMixture(3, covariance_type="tied_diag", random_state=0).fit(x)
    posterior = model.posterior(x, "svi", n_steps=400, n_draws=200)

    relevance = posterior.relevance(margin=1.0)[model.support_].sort_values("effect", ascending=False)
    print(f"{model.support_.sum()} genes were selected. For {(relevance.probability > 0.95).sum()} of them,")
    print("two clusters differ by over one standard deviation with 95% probability. The leading three:")
    print(posterior.intervals(0.9).loc[relevance.index[:3]].round(2))
    print("Least certain membership:", posterior.membership.max(1).min().round(3))
    return relevance


if __name__ == "__main__":
    main()
