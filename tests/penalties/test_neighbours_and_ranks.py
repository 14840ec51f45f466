import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from scipy.optimize import isotonic_regression, lsq_linear, minimize

from tests.helpers import mixture
from tests.own_penalties import run_of_features
from torchclust import penalties as P
from torchclust.penalties.maps import graphs, taut_string


def problem(seed, size):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size) if seed % 2 else rng.integers(-2, 3, size).astype(float)  # Whole numbers make ties.
    return x, np.exp(1.5 * rng.normal(size=size)) if seed % 3 else np.ones(size), rng


def incidence(edges, size):
    return np.array([np.eye(size)[a] - np.eye(size)[b] for a, b in edges])


def by_its_dual(x, step, rows, bounds):
    """The map of sum(bounds * |rows @ z|), by bounded least squares."""
    flow = lsq_linear(rows.T * np.sqrt(step)[:, None], x / np.sqrt(step), (-bounds, bounds), "bvls", tol=1e-14).x
    return x - step * (rows.T @ flow)


def prox(penalty, x, step):
    return penalty.prox(torch.from_numpy(x), torch.from_numpy(step)).numpy()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("graph", [False, True])
def test_total_variation_with_and_without_l1_matches_its_dual(seed, graph):
    x, step, rng = problem(seed, 40)
    edges = [rng.choice(40, 2, replace=False) for _ in range(70)] if graph else list(itertools.pairwise(range(40)))
    weights, rows = rng.uniform(0.1, 1, len(edges)), incidence(edges, 40)
    penalty = P.TotalVariation(0.8, edges if graph else None, weights)
    np.testing.assert_allclose(prox(penalty, x, step), by_its_dual(x, step, rows, 0.8 * weights), atol=1e-7)
    expected = by_its_dual(x, step, np.r_[rows, np.eye(40)], np.r_[0.8 * weights, np.full(40, 0.3)])
    found = prox(penalty + P.L1(0.3), x, step)
    np.testing.assert_allclose(found, expected, atol=1e-7)
    np.testing.assert_array_equal(found == 0, abs(expected) < 1e-9)


@pytest.mark.parametrize("edges", [None, list(itertools.pairwise(range(40)))])
def test_a_coordinate_with_no_step_stays_and_spoils_no_other(edges):
    x, step, _ = problem(1, 40)
    x[::7], step[::7] = 0, 1e-32
    found = prox(P.TotalVariation(0.8, edges), x, step)
    np.testing.assert_allclose(found, by_its_dual(x, step, np.diff(np.eye(40), axis=0), np.full(39, 0.8)), atol=1e-7)
    assert abs(found[::7]).max() < 1e-20


@pytest.mark.parametrize(
    "penalty", [P.TotalVariation(), P.TotalVariation.on_grid(1.0, (5, 8)), P.SortedL1(1, [1] * 9 + [0.2] * 31)]
)
def test_rows_of_any_size_leave_each_other_alone(penalty):
    x, step, _ = problem(1, (5, 40))
    x, step = x * np.c_[[1e12, 1, 1e-12, 1, 1]], step * np.c_[[1e12, 1e-150, 1e-12, 1e9, 1]]
    alone = [prox(penalty, *row) for row in zip(x, step)]
    np.testing.assert_allclose(prox(penalty, x, step), alone, rtol=1e-7)


@pytest.mark.parametrize("length", [128, 171])
def test_chains_that_are_cut_into_pieces_match_their_dual(length, monkeypatch):
    monkeypatch.setattr(taut_string, "CPU_PIECE", 16)
    x, step, _ = problem(1, (3, length))
    jumps = np.diff(np.eye(length), axis=0)
    expected = [by_its_dual(*row, jumps, np.full(length - 1, 0.8)) for row in zip(x, step)]
    np.testing.assert_allclose(prox(P.TotalVariation(0.8), x, step), expected, atol=1e-7)


def test_a_swelling_wave_takes_few_rounds(monkeypatch):
    rounds, split = [], taut_string._split
    monkeypatch.setattr(taut_string, "_split", lambda *arguments: rounds.append(1) or split(*arguments))
    places = torch.arange(20_000.0, dtype=torch.float64)
    x = places * (places / 5).sin()
    z = P.TotalVariation(20.0).prox(x, 1.0)
    slopes, jumps = (z - x).cumsum(0)[:-1], z.diff()
    assert len(rounds) < 30 and slopes.abs().max() <= 20 + 1e-5
    torch.testing.assert_close(slopes[jumps != 0], 20 * jumps[jumps != 0].sign(), atol=1e-5, rtol=0)


def test_a_map_that_is_not_certified_says_so(monkeypatch):
    monkeypatch.setattr(graphs, "MOST_STEPS", 1)
    x, step, _ = problem(1, 400)
    with pytest.warns(RuntimeWarning, match="not certified"):
        prox(P.TotalVariation.on_grid(3.0, (20, 20)), x, step)


@pytest.mark.parametrize("seed", range(3))
def test_the_laplacian_solves_its_linear_system(seed):
    x, step, rng = problem(seed, 30)
    edges, weights = [rng.choice(30, 2, replace=False) for _ in range(50)], rng.uniform(0, 2, 50)
    rows = incidence(edges, 30)
    expected = np.linalg.solve(np.diag(1 / step) + 3 * rows.T * weights @ rows, x / step)
    np.testing.assert_allclose(prox(P.GraphLaplacian(3.0, edges, weights), x, step), expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_sorted_l1_matches_a_program_over_all_orders(seed):
    x, step, rng = problem(seed, 4)
    weights = np.sort(rng.uniform(0, 1, 4))[::-1]
    orders = np.array(list(itertools.permutations(weights)))
    found = minimize(
        lambda v: ((v[:4] - abs(x)) ** 2 / (2 * step)).sum() + v[4],
        np.zeros(5),
        jac=lambda v: np.r_[(v[:4] - abs(x)) / step, 1],
        bounds=[(0, None)] * 5,
        constraints={"type": "ineq", "fun": lambda v: v[4] - orders @ v[:4]},
        tol=1e-15,
    )
    np.testing.assert_allclose(prox(P.SortedL1(1.0, weights), x, step), np.sign(x) * found.x[:4], atol=1e-6)


def test_sorted_l1_at_one_step_is_an_isotonic_regression():
    x, weights = problem(1, 3000)[0], np.linspace(2, 0.5, 3000)
    order, expected = np.argsort(-abs(x)), np.empty(3000)
    expected[order] = isotonic_regression(abs(x)[order] - weights, increasing=False).x.clip(0)
    np.testing.assert_allclose(prox(P.SortedL1(1.0, weights), x, np.ones(3000)), np.sign(x) * expected, atol=1e-10)


@pytest.mark.parametrize("penalty", [P.TotalVariation(), P.SortedL1(), 3 * P.Sum(P.TotalVariation(2.0))], ids=str)
def test_the_largest_strength_is_where_the_map_stops_changing(penalty):
    x, step, _ = problem(1, (2, 9))
    top = float(penalty.largest_strength(torch.from_numpy(x), torch.from_numpy(step)))
    below, at, beyond = (prox(penalty.with_strength(share * top), x, step) for share in (0.98, 1, 100))
    assert abs(at - beyond).max() < 1e-9 < abs(below - beyond).max()


def test_every_way_to_give_a_graph_gives_the_same_value():
    x, mask = torch.tensor([[1.0, 4.0, 2.0, -1.0, 0.5]]), np.array([[1, 1, 0], [1, 1, 1]], bool)
    edges = [(0, 1), (2, 3), (3, 4), (0, 2), (1, 3)]
    matrix = scipy.sparse.coo_array((np.ones(5), tuple(zip(*edges))), (5, 5))
    named = P.TotalVariation(2.0, [("abcde"[a], "abcde"[b]) for a, b in edges]).bind(list("abcde"))
    same = [P.TotalVariation(2.0, given) for given in (edges, torch.tensor(edges).T, matrix + matrix.T, iter(edges))]
    assert [float(each(x)) for each in (*same, named, P.TotalVariation.on_grid(2.0, mask))] == [27.0] * 6


def test_named_edges_follow_the_columns_of_a_frame():
    frame = pd.DataFrame(run_of_features()).add_prefix("g")
    named = P.TotalVariation(10.0, list(itertools.pairwise(frame.columns))) + P.L1(5.0)
    shuffled = mixture("tied_diag", mean_penalty=named).fit(frame.sample(frac=1, axis=1, random_state=0))
    chain = mixture("tied_diag", mean_penalty=P.TotalVariation(10.0) + P.L1(5.0)).fit(frame)
    assert shuffled.objective_ == pytest.approx(chain.objective_, abs=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: P.TotalVariation(1.0, [(0, 9)]), "edge to feature 9, but there are 4"),
        (lambda: P.TotalVariation(1.0, [(0, -1)]), "whole numbers from 0"),
        (lambda: P.TotalVariation(1.0, np.ones((4, 4))), "adjacency matrix"),
        (lambda: P.TotalVariation(1.0, [("a", "b")]), "bind"),
        (lambda: P.TotalVariation(1.0, [("a", "z")]).bind(list("abcd")), "'z', which the data lacks"),
        (lambda: P.TotalVariation.on_grid(1.0, (3, 1)), "3 cells for 4 features"),
        (lambda: P.GraphLaplacian(1.0, scipy.sparse.eye_array(4, k=1)), "symmetric"),
        (lambda: P.GraphLaplacian(1.0, None, [1, 1]), "for 3 edges"),
        (lambda: P.SortedL1(1.0, [1, 2, 3, 4]), "never rises"),
        (lambda: P.SortedL1(1.0, [3, 2, 1]), "Give 4, one for each feature, or 8"),
    ],
)
def test_a_graph_or_weights_that_do_not_fit_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()(torch.ones(2, 4))
