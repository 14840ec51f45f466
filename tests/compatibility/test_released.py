"""What each release wrote still opens, and what it computed is still computed."""

import json
import pickle
from importlib import import_module

import numpy as np
import pytest
import torch
from sklearn.base import clone

import torchclust as tc
from tests.compatibility import cases, later_cases, own_families
from tests.helpers import ROOT, noisy
from torchclust.inference.mixture.steps import Steps

FIRST, SECOND = "477a07f", "f6fe8af"
CASES = {FIRST: cases, SECOND: later_cases}
FOLDERS = {release: ROOT / f"tests/data/release_{release}" for release in CASES}
EXPECTED = {release: json.loads((folder / "expected.json").read_text()) for release, folder in FOLDERS.items()}


def each(part):
    return pytest.mark.parametrize(("release", "name"), [(own, name) for own in CASES for name in EXPECTED[own][part]])


@noisy
@each("objects")
def test_pickles_open_and_compute_as_they_did(release, name):
    thing = pickle.loads((FOLDERS[release] / "objects.pickle").read_bytes())[name]
    expected = EXPECTED[release]["objects"][name]
    np.testing.assert_allclose(CASES[release].numbers(thing), expected, rtol=1e-9, atol=1e-12)
    if hasattr(thing, "fit") and release == FIRST:
        again = clone(thing).set_params(**cases.papers_penalty(name)).fit(cases.FRAME)
        np.testing.assert_allclose(cases.numbers(again), expected, rtol=1e-6)


@pytest.mark.parametrize("name", later_cases.SAVED)
def test_saved_files_predict_as_they_did(name):
    loaded = tc.load(FOLDERS[SECOND] / f"{name.replace(' ', '_')}.safetensors", models=[own_families.Shifted])
    np.testing.assert_allclose(later_cases.numbers(loaded), EXPECTED[SECOND]["objects"][name], rtol=1e-9)


@each("modules")
def test_whole_modules_and_state_dicts_open(release, name):
    blank = CASES[release].blank_modules()[name]
    blank.load_state_dict(torch.load(FOLDERS[release] / "state_dicts.pt")[name])
    for module in (blank, torch.load(FOLDERS[release] / "modules.pt", weights_only=False)[name]):
        np.testing.assert_allclose(cases.numbers(module), EXPECTED[release]["modules"][name], rtol=1e-9)


@pytest.mark.parametrize("release", CASES)
def test_whole_modules_open_under_a_programs_own_list_of_safe_classes(release):
    classes = {type(part) for module in CASES[release].blank_modules().values() for part in module.modules()}
    with torch.serialization.safe_globals(list(classes)):
        modules = torch.load(FOLDERS[release] / "modules.pt", weights_only=True)
    np.testing.assert_allclose(cases.numbers(modules["full"]), EXPECTED[release]["modules"]["full"], rtol=1e-9)


@noisy
@each("fits")
def test_fits_agree_to_rounding(release, name, monkeypatch):
    """As in that release, a model without a family takes the general steps here, and folds are fitted in turn."""
    monkeypatch.setattr("torchclust.inference.mixture.folds.Folds._stack", None)
    monkeypatch.setattr("torchclust.inference.mixture.plan.steps_for", lambda model, sample: Steps(model))
    found = CASES[release].fitted_values(CASES[release].FITS[name]())
    np.testing.assert_allclose(found, EXPECTED[release]["fits"][name], rtol=1e-6, atol=1e-8)


@noisy
@pytest.mark.parametrize("name", [name for name in later_cases.FITS if name.endswith((" em", " proximal"))])
def test_the_faster_steps_reach_an_objective_no_lower(name):
    fit, expected = later_cases.FITS[name](), EXPECTED[SECOND]["fits"][name]
    n_cells, first = fit.labels_.size * fit.support_.size, 3 + fit.n_components
    assert fit.objective_ >= expected[0] - 1e-8 * n_cells  # The solver's tolerance.
    assert [fit.converged_, *fit.support_] == [expected[2], *expected[first : first + fit.support_.size]]


@noisy
def test_a_search_goes_through_every_hook_of_a_users_family():
    own_families.CALLS.clear()
    later_cases.searched(own_families.Watched, strengths={"log_rates": 2}).fit(later_cases.COUNTS)
    assert len(own_families.HOOKS) == 14
    assert sorted(own_families.CALLS) == own_families.HOOKS


@pytest.mark.parametrize("release", CASES)
def test_every_module_imports_with_its_public_names(release):
    assert len(EXPECTED[release]["import_paths"]) > 60
    for path, names in EXPECTED[release]["import_paths"].items():
        module, package = import_module(path), import_module(".".join(path.split(".")[:2]))
        assert all(hasattr(module, name) for name in names)
        if path != "torchclust.penalties.numerical.tracing":  # Its `Trace` only shares the name of the penalty.
            assert all(getattr(module, name) is getattr(package, name) for name in names if hasattr(package, name))
