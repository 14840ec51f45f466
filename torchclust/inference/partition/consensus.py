"""The vote on the clusters at each K, and the range of K that it covers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..kernels import memberships
from ..runtime import keep_freed_memory, padded_batches, seeded, shown, spans, task_budget
from .far_groups import far_groups
from .gaps import GAUSSIAN_CUT
from .levels import Level, Scorer, better, winners
from .matching import majority, renumbered
from .neighbours import communities, nearest_rows, sparse_graph
from .samples import covering_sample, extended
from .sizes import Sizes
from .trees import Tree, count_trees
from .views import FEATURE_COUNTS, FeatureSet, feature_sets, leading_sets, link_weights, most_variable, stacked

FACTOR_SHARE = 0.501
"""The share of the vote that the factor mixtures hold: half, and the casting vote. The k-means views divide the rest.

At exactly half, two camps would tie on many rows, and the result would be a blend that neither voted for.
"""

MOST_FITTED = 16
"""K-means and the mixtures vote up to this K, and at a K that is given. Their cost grows with its square."""

NEAR_TOP, CLOSE_SCORE = 0.75, 0.9
"""The range of K doubles while a K beyond this share of it scores at least this share of the best."""

MOST_ROWS, ROWS_PER_COMMUNITY = 1000, 5
"""K-means and the mixtures are fitted to at most this many rows, with at least so many from each community."""

NEIGHBOURS = (10, 20)
"""The neighbours per row in the graphs of many rows."""

_MODELS_PER_START = 8
"""With each k-means start come about this many models of K x n memberships, which set the size of a batch."""

ModelVoters = Callable[[Sequence[FeatureSet], Tensor], Callable[[Sizes, Tensor, int], Tensor]]
"""From the feature sets and the most variable columns, to a function that gives (G, V, n) votes.

That function takes G numbers of clusters, the k-means votes at each, and a number of starts.
"""

Count = tuple[Tensor, Tensor, Tensor, Sequence[int]]
"""The (G, n) labels, (G, V, n) matched votes and (V,) weights at G numbers of clusters, and those numbers."""


class Ballot:
    """The voters on (n, p) centered rows with no constant column: fitted models, and for a large K trees."""

    def __init__(self, centered: Tensor, n_init: int, seed: int, models: ModelVoters, progress: bool | None) -> None:
        self.centered, self.n_init, self.seed, self.models, self.progress = centered, n_init, seed, models, progress

    @cached_property
    def sets(self) -> list[FeatureSet]:
        """All features, and the sets of the most variable."""
        return feature_sets(self.centered)

    @cached_property
    def scorer(self) -> Scorer:
        """Gaps are measured on the 2000 most variable features, or on all if there are no more."""
        return Scorer(self.sets, self.sets[max(len(self.sets) - len(FEATURE_COUNTS), 0)], self.seed)

    @cached_property
    def trees(self) -> list[Tree]:
        """Three for each feature set, with a leaf for each row."""
        trees, leaves = [], np.arange(len(self.centered))
        for each in self.sets:
            points = each.balanced.cpu().numpy()
            trees.append(Tree.by_variance(points, leaves))
            trees += [Tree.by_links(sparse.csr_array(graph.cpu().numpy()), points, leaves) for graph in each.graphs]
        return trees

    def fitted(self, sizes: Sequence[int]) -> Iterator[Count]:
        """Yield the votes of k-means and of the mixtures, for a batch of the rising `sizes` at a time."""
        sets, device, n_init = self.sets, self.centered.device, self.n_init
        wide = stacked([view for each in sets for view in (each.scores, each.balanced)])
        model_votes = self.models(sets, most_variable(self.centered, FEATURE_COUNTS[-1]))
        keep_freed_memory(device)
        costs = [_MODELS_PER_START * n_init * size * len(self.centered) for size in sizes]
        for part in shown(padded_batches(costs, task_budget(device, cached=True)), "Consensus", self.progress):
            batch = Sizes.of(sizes[part], self.seed, device)
            narrow = stacked([view for each in sets for view in each.narrow_views(batch.used)])
            plain = torch.cat([batch.best_on_shared(wide, n_init), batch.best_on_own(narrow, n_init)], 1)
            factor = model_votes(batch, plain, n_init)
            n_plain, n_factor = plain.shape[1], factor.shape[1]
            shares = [(1 - FACTOR_SHARE) / n_plain] * n_plain + [FACTOR_SHARE / n_factor] * n_factor
            votes, weights = torch.cat([plain, factor], 1), plain.new_tensor(shares, dtype=torch.float64)
            reference = batch.consensus(votes[:, None], weights.sqrt())[:, 0]
            yield *majority(votes, weights, reference, batch.largest, batch.used), weights, batch.values

    def merged(self, sizes: Sequence[int]) -> Iterator[Count]:
        """Yield the votes of the trees, at those of the rising `sizes` that they reach."""
        sizes = [size for size in sizes if any(size <= len(each.cuts) for each in self.trees)]
        costs = [len(self.centered) * max(size * len(self.trees), 2 * self.sets[0].rank) for size in sizes]
        for part in shown(padded_batches(costs, task_budget(self.centered.device) // 4), "Trees", self.progress):
            yield *count_trees(self.trees, sizes[part], self.centered.device), sizes[part]

    def has_trees_at(self, size: int) -> bool:
        """Say whether the trees vote at this K."""
        return size > MOST_FITTED

    @property
    def hint(self) -> int:
        """A large K that may be good although those on the way to it are not, or 0."""
        return 0

    def levels(self, sizes: Sequence[int], given: int | None = None) -> dict[int, Level]:
        """Return the level at each of the rising `sizes`. Where both kinds of voter stand, the better score wins."""
        found: dict[int, Level] = {}
        fitted = [size for size in sizes if size <= MOST_FITTED or size == given]
        for count, own in ((self.fitted, fitted), (self.merged, list(filter(self.has_trees_at, sizes)))):
            for labels, votes, weights, batch in count(own) if own else ():
                for size, level in zip(batch, self.scorer(labels, votes, weights, batch)):
                    found[size] = better(found[size], level, size == given) if size in found else level
        return found

    def with_far_groups(self, levels: dict[int, Level], given: int | None) -> dict[int, Level]:
        """Let each small, far group that the best level lacks split off from it, and from one cluster of all rows.

        Every voter is taken to agree. The result takes the place of the level at its K if it scores better, but at
        a `given` K only that of clusters which are no clearer than the pieces of a Gaussian.
        """
        for group in far_groups(self.sets[0].halfway):
            best = winners(levels)[0]
            sizes = memberships(levels[best].labels, best, torch.float32) @ torch.stack([group, ~group], 1).float()
            if (sizes[:, 0] > sizes[:, 1]).any():
                continue
            for size, base in ((2, Level.of_one_cluster(levels[best])), (best + 1, levels[best])):
                labels, votes = (each.long().masked_fill(group, size - 1)[None] for each in (base.labels, base.votes))
                (level,) = self.scorer(*renumbered(labels, votes, size), base.weights, [size])
                if size in levels and (size != given or levels[size].separation <= GAUSSIAN_CUT):
                    levels = levels | {size: better(levels[size], level)}
        return levels


class ManyRows(Ballot):
    """The voters on over `MOST_ROWS` rows. Trees of the neighbour graph's communities stand at every K."""

    @cached_property
    def sets(self) -> list[FeatureSet]:
        return leading_sets(self.centered, seeded(self.seed, self.centered.device))

    @cached_property
    def graphs(self) -> list[tuple[sparse.csr_array, np.ndarray]]:
        """A graph of fewer and one of more neighbours, in each of two views, with that view's points."""
        graphs, generator = [], seeded(self.seed + 1, self.centered.device)
        for points in shown([self.sets[0].balanced, self.sets[-1].strongest], "Neighbours", self.progress):
            distances, positions = nearest_rows(points.float(), max(NEIGHBOURS), generator)
            links = [(link_weights(distances[:, :count]), positions[:, :count]) for count in NEIGHBOURS]
            graphs += [(sparse_graph(*each), points.cpu().numpy()) for each in links]
        return graphs

    @cached_property
    def scorer(self) -> Scorer:
        return Scorer(self.sets, self.sets[-1], self.seed, (self.graphs[0][0] + self.graphs[-2][0]).tocoo())

    @cached_property
    def trees(self) -> list[Tree]:
        """One for each graph, and one that merges the first graph's communities by their means."""
        trees = [
            Tree.by_links(graph, points, communities(graph, points, self.seed + index))
            for index, (graph, points) in enumerate(shown(self.graphs, "Communities", self.progress))
        ]
        return [*trees, Tree.by_variance(self.graphs[0][1], trees[0].leaves)]

    def fitted(self, sizes: Sequence[int]) -> Iterator[Count]:
        """The models are fitted to a sample that holds every community, and each one's vote then places every row."""
        device = self.centered.device
        leaves, generator = torch.from_numpy(self.trees[0].leaves).to(device), seeded(self.seed - 4, device)
        rows = covering_sample(leaves, MOST_ROWS, ROWS_PER_COMMUNITY, generator)
        sample = self.centered[rows]
        sample = sample[:, sample.amax(0) > sample.amin(0)]
        few = Ballot(sample - sample.mean(0), self.n_init, self.seed, self.models, self.progress)
        whitened = torch.cat([each.whitened for each in self.sets], 1).float()
        for labels, votes, weights, batch in few.fitted(sizes):
            for part in spans(len(batch), task_budget(device) // (len(weights) * max(batch) * len(whitened))):
                own = Sizes.of(batch[part], self.seed, device)
                placed = extended(whitened, rows, torch.cat([labels[part, None], votes[part]], 1), own.largest)
                # The sample keeps its labels in the reference, so that no cluster of that is empty.
                reference = placed[:, 0].index_copy(1, rows, labels[part])
                yield *majority(placed[:, 1:], weights, reference, own.largest, own.used), weights, own.values

    def has_trees_at(self, size: int) -> bool:
        return True

    @property
    def hint(self) -> int:
        """The fewest communities of any graph. If those are the groups, no two trees merge them alike."""
        return min(len(each.cuts) for each in self.trees)


@torch.no_grad()
def consensus_levels(ballot: Ballot, most: int, given: int | None, grows: bool) -> dict[int, Level]:
    """Return the levels from K = 2 to `most`, and at a `given` K. A range that `grows` goes only as far as it pays."""
    top = min(most, MOST_FITTED) if grows else most
    levels = ballot.levels(sorted({*range(2, top + 1), given or 2}), given)
    if grows and given is None:
        if top < ballot.hint <= most and _favours_top(levels | ballot.levels([ballot.hint]), ballot.hint):
            levels |= ballot.levels(range(top + 1, (top := ballot.hint) + 1))
        while top in levels and top < most and _favours_top(levels, top):
            levels |= ballot.levels(range(top + 1, (top := min(2 * top, most)) + 1))
    return ballot.with_far_groups(levels, given)


def _favours_top(levels: dict[int, Level], top: int) -> bool:
    high = [each.score for size, each in levels.items() if size > NEAR_TOP * top]
    return max(high) >= CLOSE_SCORE * max(each.score for each in levels.values()) or winners(levels)[0] > NEAR_TOP * top
