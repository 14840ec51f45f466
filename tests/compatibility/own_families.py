"""Families as a user of the second release could write them. Each overrides other hooks."""

from collections import Counter

import torch
from torch import distributions as D

from examples.new_model import PoissonMixture
from torchclust.inference import ClosedFormFamily, Family, State, register_family
from torchclust.models import BaseMixture, Statistics

CALLS = Counter()


class Shifted(BaseMixture):
    """Gaussian clusters with one variance for each feature."""

    def __init__(self, n_components, n_features):
        super().__init__(n_components, n_features)
        self.centers = torch.nn.Parameter(torch.zeros(n_components, n_features))
        self.log_variances = torch.nn.Parameter(torch.zeros(n_features))
        self.register_penalty("centers", 3.0)

    def components(self):
        return D.Independent(D.Normal(self.centers, (self.log_variances / 2).exp()), 1)

    def statistics(self, chunk, responsibilities, parameters=None, log_likelihood=None):
        weighted = chunk.weighted(responsibilities)
        return Statistics.of(chunk, weighted, log_likelihood, {"squares": weighted @ chunk.squares})


@register_family(Shifted)
class ShiftedFamily(ClosedFormFamily):
    updated, penalized = ("centers", "log_variances"), ("centers",)
    check_every, n_search_starts = 3, 1

    def m_step(self, statistics, state, penalties, tolerance):
        counts = statistics.counts[..., None]
        steps = state.parameters["log_variances"].exp()[:, None] / counts
        centers = penalties.on("centers").prox(statistics.sums / counts, steps)
        scatter = statistics.moments["squares"] - centers * (2 * statistics.sums - counts * centers)
        log_variances = (scatter.sum(1) / counts.sum(1)).log()
        return State({"logits": self.logits(statistics), "centers": centers, "log_variances": log_variances})

    def starting_partitions(self, rows, found, generator):
        ranks = rows.sample.x[:, 0].argsort().argsort()
        return ranks[None] * self.model.n_components // len(ranks)


class Counts(PoissonMixture):
    pass


@register_family(Counts)
class CountsFamily(Family):
    """It reads the rows itself, and leaves the rest to its parent."""

    default_criterion, screens_starts = "cv", False

    def e_step(self, rows, parameters, chunk_size):
        assert sum(len(chunk) for chunk in rows.chunks(chunk_size)) == rows.n_rows
        return super().e_step(rows, parameters, chunk_size)

    def m_step(self, expectation, state, penalties, tolerance):
        assert len(penalties.models(self.model, state.parameters)) == len(expectation.values)
        return State(super().m_step(expectation, state, penalties, tolerance / 2).parameters)

    def smallest_cluster(self):
        return 4.0


def _counted(name):
    def hook(self, *arguments):
        CALLS[name] += 1
        return getattr(super(WatchedFamily, self), name)(*arguments)

    return hook


class Watched(PoissonMixture):
    pass


HOOKS = [name for name in dir(Family) if name[0] != "_" and callable(getattr(Family, name))]
WatchedFamily = register_family(Watched)(type("WatchedFamily", (Family,), {name: _counted(name) for name in HOOKS}))


class Stepped(PoissonMixture):
    pass


@register_family(Stepped)
class SteppedFamily(Family):
    """Its M-step drives the optimizer of `objective` by hand."""

    def m_step(self, expectation, state, penalties, tolerance):
        members = []
        for model, shares in zip(penalties.models(self.model, state.parameters), expectation.values):
            objective = self.objective(model, expectation.rows, shares)
            optimizer = objective.optimizer(False)
            for _ in range(3):
                optimizer.step(objective.closure, objective.smooth)
            members.append(objective.parameters)
        return State({name: torch.stack([each[name].detach() for each in members]) for name in members[0]})
