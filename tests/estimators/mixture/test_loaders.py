"""With any sampler, results belong to their rows, or an error says what to pass."""

import multiprocessing
import os

import numpy as np
import pytest
import torch
from torch.utils import data

import torchclust as tc
from tests.helpers import blobs, mixture

X, LABELS = (part[np.random.default_rng(0).permutation(61)] for part in blobs(61, gap=5))
ROWS, ALL, SOME = data.TensorDataset(torch.from_numpy(X)), list(range(61)), list(range(3, 61, 2))
WEIGHTS, KNOWN = 1.0 + np.arange(61) % 4, np.where(np.arange(61) % 5 < 2, LABELS, -1)


class Stream(data.IterableDataset):
    def __init__(self, order):
        self.order = order

    def __iter__(self):
        return (ROWS[int(row)] for row in self.order())


class OwnShuffle(data.Sampler):
    def __iter__(self):
        return iter(np.random.default_rng().permutation(61))


class OwnBatches(data.Sampler):
    def __iter__(self):
        return iter(torch.randperm(61).split(16))


def sampled(sampler, **options):
    return data.DataLoader(ROWS, 16, sampler=sampler, **options)


def batches(sampler, drop_last=False):
    return data.BatchSampler(sampler, 16, drop_last)


FOLLOWED = {
    "sequential": (sampled(data.SequentialSampler(ROWS)), ALL),
    "random": (sampled(data.RandomSampler(ROWS)), ALL),
    "shuffle and drop_last": (data.DataLoader(ROWS, 16, shuffle=True, drop_last=True), ALL),
    "subset": (sampled(data.SubsetRandomSampler(SOME)), SOME),
    "subset by tensor": (sampled(data.SubsetRandomSampler(torch.tensor(SOME))), SOME),
    "shuffled Subset": (data.DataLoader(data.Subset(ROWS, SOME[::-1]), 16, shuffle=True), SOME[::-1]),
    "list": (sampled(SOME[::-1]), SOME[::-1]),
    "batch sampler": (data.DataLoader(ROWS, batch_sampler=batches(data.RandomSampler(ROWS), True)), ALL),
    "batches as keys": (data.DataLoader(ROWS, None, sampler=batches(data.RandomSampler(ROWS))), ALL),
    "one replica": (sampled(data.DistributedSampler(ROWS, 1, 0)), ALL),
    "ordered shard": (sampled(data.DistributedSampler(ALL[:60], 2, 1, shuffle=False)), ALL[1:60:2]),
    "own shuffle": (sampled(OwnShuffle()), ALL),
    "own batches": (data.DataLoader(ROWS, batch_sampler=OwnBatches()), ALL),
    "iterable": (data.DataLoader(Stream(lambda: SOME), 16), SOME),
}

REFUSED = {
    "weighted": (sampled(data.WeightedRandomSampler(WEIGHTS, 61)), "sample_weight"),
    "replacement": (sampled(data.RandomSampler(ROWS, True)), "shuffle=True"),
    "fewer rows": (sampled(data.RandomSampler(ROWS, num_samples=30)), "Subset"),
    "unsorted subset": (sampled(data.SubsetRandomSampler(SOME[::-1])), r"Subset\(dataset, indices\)"),
    "shuffled shard": (sampled(data.DistributedSampler(ROWS, 2, 0)), r"Subset\(dataset, range\(rank"),
    "generator": (sampled(iter(ALL)), "Pass a list"),
    "shuffling iterable": (data.DataLoader(Stream(lambda: torch.randperm(61)), 16), "shuffling off"),
}


@pytest.mark.parametrize("name", FOLLOWED)
def test_labels_weights_and_known_labels_belong_to_their_rows(name):
    loader, rows = FOLLOWED[name]
    extras = {"sample_weight": WEIGHTS[rows], "known_labels": KNOWN[rows]}
    state, expected = torch.get_rng_state(), mixture().fit(X[rows], **extras)
    found = mixture().fit(loader, **extras)
    assert found.labels_.tolist() == found.predict(loader).tolist() == LABELS[rows].tolist()
    np.testing.assert_allclose(found.means_, expected.means_, atol=1e-6)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("name", ["random", "subset", "own batches"])
def test_minibatch_steps_leave_the_labels_in_order(name):
    loader, rows = FOLLOWED[name]
    assert mixture(solver="proximal").fit(loader).labels_.tolist() == mixture().fit(X[rows]).labels_.tolist()


@pytest.mark.parametrize("name", REFUSED)
def test_an_order_that_cannot_be_known_is_refused_with_a_remedy(name):
    loader, remedy = REFUSED[name]
    with pytest.raises(ValueError, match=remedy):
        mixture().fit(loader)


def test_every_sampler_of_torch_is_tried():
    loaders = [loader for loader, _ in (FOLLOWED | REFUSED).values()]
    tried = {type(part).__name__ for loader in loaders for part in (loader.sampler, loader.batch_sampler)}
    assert {name for name in data.__all__ if name.endswith("Sampler")} - tried == {"Sampler"}


def test_a_padded_shard_is_flagged():
    with pytest.warns(UserWarning, match="repeats 1 of the rows"):
        mixture().fit(sampled(data.DistributedSampler(ROWS, 2, 1, shuffle=False)))


@pytest.mark.parametrize("call", [tc.sigclust, tc.analyze, tc.SparseKMeans().fit, tc.ConsensusClustering().fit])
def test_methods_that_need_all_rows_refuse_a_loader(call):
    with pytest.raises(TypeError, match="DataLoader"):
        call(FOLLOWED["random"][0])


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="a closure cannot be spawned")
@pytest.mark.filterwarnings("ignore:.*(worker processes|multi-threaded)")
def test_workers_start_once_per_fit_and_end_with_it(tmp_path):
    options = {"num_workers": 2, "multiprocessing_context": "fork", "shuffle": True}
    loader = data.DataLoader(ROWS, 16, worker_init_fn=lambda _: (tmp_path / str(os.getpid())).touch(), **options)
    assert mixture(solver="proximal").fit(loader).labels_.tolist() == mixture().fit(X).labels_.tolist()
    started = {int(path.name) for path in tmp_path.iterdir()}
    assert len(started) == 2
    assert not started & {child.pid for child in multiprocessing.active_children()}
