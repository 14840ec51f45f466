"""Which form of a kernel runs, and each way of falling back on the reference."""

import os
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchclust as tc
from tests.helpers import blobs, same
from torchclust.inference import kernels, kmeans, sparse_weights
from torchclust.inference.kernels import choice, cpu, cuda
from torchclust.inference.kernels.compiled import Compiled

X, LABELS = blobs(30, 40, k=3, gap=9)


@pytest.fixture
def form(monkeypatch):
    """Give the CPU a fast form that has not been tried, and return the names of the kernels that it launches."""
    monkeypatch.delenv(choice.SETTING, raising=False)

    def install(run=cpu.run, like="cpu"):
        launched = []

        def counted(launch):
            launched.append(launch.name)
            run(launch)

        fresh = replace(choice.FAST_FORMS[like], kernels=Compiled(counted), proven=set(), failed=False)
        monkeypatch.setitem(choice.FAST_FORMS, "cpu", fresh)
        return launched

    return install


@pytest.fixture
def unbuilt(monkeypatch, tmp_path):
    """A machine on which the C kernels have never been built."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("CC", raising=False)
    cpu.library.cache_clear()
    yield tmp_path / "cache/torchclust"
    cpu.library.cache_clear()


def cluster(x=X, k=3):
    return kmeans(torch.as_tensor(x), k, generator=torch.Generator().manual_seed(0)).labels


def only_warning():
    """Run jobs that need every kernel, in both dtypes. They must be right, and warn once."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert same(tc.SparseKMeans(3, 2.0, random_state=0).fit(X).labels_, LABELS)
        assert tc.sigclust(X[LABELS < 2], method="rotation", n_sim=39, random_state=0).pvalue < 0.05
    (message,) = [str(each.message) for each in caught]
    assert "TORCHCLUST_KERNELS=reference" in message
    return message


def test_a_fast_form_is_proven_once_and_then_used(form):
    launched = form()
    assert same(cluster(), LABELS)
    assert len(launched) > 2
    launched.clear()
    cluster()
    assert launched == ["seed_labels", "hartigan"]


def test_the_setting_turns_the_fast_forms_off(form, monkeypatch):
    launched, expected = form(), cluster()
    launched.clear()
    monkeypatch.setenv(choice.SETTING, "reference")
    assert same(cluster(), expected)
    assert launched == []
    monkeypatch.setenv(choice.SETTING, "off")
    with pytest.raises(ValueError, match="'auto' or 'reference'"):
        cluster()


def test_without_triton_there_is_one_warning(form, monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    for name in ("triton_hartigan", "triton_starts", "triton_tiles", "triton_weights"):
        monkeypatch.delitem(sys.modules, f"{kernels.__name__}.{name}", raising=False)
        monkeypatch.delattr(kernels, name, raising=False)
    form(cuda.run, like="cuda")
    assert "Triton kernels cannot be used (ModuleNotFoundError" in only_warning()


def test_without_a_c_compiler_there_is_one_warning(form, unbuilt, monkeypatch):
    monkeypatch.setenv("PATH", "")
    form()
    assert "no C compiler was found" in only_warning()


@pytest.mark.skipif(os.name != "posix", reason="it needs the command false")
def test_a_compiler_that_fails_gives_one_warning(form, unbuilt, monkeypatch):
    monkeypatch.setenv("CC", "false")
    form()
    assert "false failed" in only_warning()


@pytest.mark.parametrize("name", ["seed_labels", "spectral_halves", "hartigan", "sparse_weights"])
def test_a_kernel_that_disagrees_is_not_used(name, form):
    def slightly_wrong(launch):
        cpu.run(launch)
        if launch.name == name:
            [each for each in launch.arguments if isinstance(each, torch.Tensor)][-1].view(-1)[-1] += 1

    form(slightly_wrong)
    assert f"{name} disagrees with its reference" in only_warning()


def test_threads_that_start_together_get_one_warning(form):
    form(lambda launch: 1 / 0)
    with pytest.warns(UserWarning, match="ZeroDivisionError") as caught, ThreadPoolExecutor(4) as pool:
        assert all(same(labels, LABELS) for labels in pool.map(cluster, [X] * 8))
    assert len(caught) == 1


def test_a_damaged_library_is_built_again_and_then_needs_no_compiler(form, unbuilt, monkeypatch):
    form()
    with monkeypatch.context() as patch:  # Write what is no library under the right name.
        patch.setattr(cpu, "_build", lambda flags, target: target.write_bytes(b"damaged"))
        with pytest.raises(OSError, match="kernels-"):
            cpu.library(torch.float64)
    assert [each.read_bytes() for each in unbuilt.iterdir()] == [b"damaged"]
    assert same(cluster(), LABELS)
    cpu.library.cache_clear()
    monkeypatch.setenv("PATH", "")
    assert same(cluster(), LABELS)


def test_a_cache_folder_that_cannot_be_written_does_no_harm(form, unbuilt):
    unbuilt.parent.write_text("A file stands in the folder's place.")
    launched = form()
    assert same(cluster(), LABELS)
    assert launched[-1] == "hartigan"


def test_large_point_sets_go_to_the_reference(form):
    launched, (x, labels) = form(), blobs(20_000, 8, gap=9)
    assert same(cluster(x, 2), labels)
    assert launched == []


# Torch's forward mode loads parts of itself that it has deprecated.
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_derivatives_of_every_kind_pass_through_the_weights():
    between = torch.from_numpy(np.random.default_rng(0).exponential(size=9)).requires_grad_()
    bound = torch.tensor(1.7, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(sparse_weights, (between, bound), check_forward_ad=True)
    expected = torch.autograd.grad(
        sparse_weights(between, 1.7).square().sum().sqrt() + sparse_weights(between, 1.7)[0], between
    )
    found = torch.func.grad(lambda v: sparse_weights(v, 1.7).norm() + sparse_weights(v, 1.7)[0])(between.detach())
    torch.testing.assert_close(found, expected[0])


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
def test_a_trace_records_the_weights():
    first, second = torch.from_numpy(np.random.default_rng(0).exponential(size=(2, 9)))
    traced = torch.jit.trace(lambda between: sparse_weights(between, 5.0), first, check_trace=False)
    torch.testing.assert_close(traced(second), second / second.norm())
