"""What the first release wrote still opens, and what it computed is still computed."""

import json
import pickle
from importlib import import_module

import numpy as np
import pytest
import torch
from sklearn.base import clone

from tests.compatibility import cases
from tests.helpers import ROOT, noisy

FOLDER = ROOT / "tests/data/release_477a07f"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@noisy
@pytest.mark.parametrize("name", EXPECTED["objects"])
def test_pickles_open_and_compute_as_they_did(name):
    thing = pickle.loads((FOLDER / "objects.pickle").read_bytes())[name]
    np.testing.assert_allclose(cases.numbers(thing), EXPECTED["objects"][name], rtol=1e-9, atol=1e-12)
    if hasattr(thing, "fit"):
        again = clone(thing).set_params(**cases.papers_penalty(name)).fit(cases.FRAME)
        np.testing.assert_allclose(cases.numbers(again), EXPECTED["objects"][name], rtol=1e-6)


@pytest.mark.parametrize("name", EXPECTED["modules"])
def test_whole_modules_and_state_dicts_open(name):
    blank = cases.blank_modules()[name]
    blank.load_state_dict(torch.load(FOLDER / "state_dicts.pt")[name])
    for module in (blank, torch.load(FOLDER / "modules.pt", weights_only=False)[name]):
        np.testing.assert_allclose(cases.numbers(module), EXPECTED["modules"][name], rtol=1e-9)


def test_whole_modules_open_under_a_programs_own_list_of_safe_classes():
    classes = {type(part) for module in cases.blank_modules().values() for part in module.modules()}
    with torch.serialization.safe_globals(list(classes)):
        modules = torch.load(FOLDER / "modules.pt", weights_only=True)
    np.testing.assert_allclose(cases.numbers(modules["full"]), EXPECTED["modules"]["full"], rtol=1e-9)


@noisy
@pytest.mark.parametrize("name", EXPECTED["fits"])
def test_fits_agree_to_rounding(name):
    np.testing.assert_allclose(cases.fitted_values(cases.FITS[name]()), EXPECTED["fits"][name], rtol=1e-6, atol=1e-8)


def test_every_module_imports_with_its_public_names():
    assert len(EXPECTED["import_paths"]) > 60
    for path, names in EXPECTED["import_paths"].items():
        module, package = import_module(path), import_module(".".join(path.split(".")[:2]))
        assert all(hasattr(module, name) for name in names)
        assert all(getattr(module, name) is getattr(package, name) for name in names if hasattr(package, name))
