"""The Triton kernels without a GPU: run by Triton's interpreter, and built by its compiler for real cards."""

import importlib.util
import itertools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch

from tests import kernel_twins
from tests.kernel_cases import DIAGONAL_SHAPES, assert_diagonal_matches, assert_matches, kmeans_calls, weight_calls
from torchclust.inference.kernels import compiled, compiled_diagonal, cuda
from torchclust.inference.kernels.compiled import Compiled
from torchclust.inference.kernels.compiled_diagonal import CompiledDiagonal
from torchclust.inference.kernels.proofs import prove, prove_diagonal
from torchclust.models import Chunk

pytestmark = pytest.mark.skipif(importlib.util.find_spec("triton") is None, reason="Triton is not installed")


def in_a_new_process(function, *arguments, **environment):
    """Triton reads its settings when it is imported, which torch may have done in this process."""
    with mock.patch.dict(os.environ, environment), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def interpret():
    triton = Compiled(cuda.run)
    with mock.patch.object(cuda, "MOST_PROGRAMS", 1):  # A program then takes a second task on its used scratch.
        for form, dtype, n, k in (("gram", torch.float32, 133, 3), ("points", torch.float64, 70, 18)):
            assert_matches(triton, kmeans_calls(n, 35, k, form, dtype, count=1, max_steps=3))
        for form, dtype, k in (("gram", torch.float64, 2), ("points", torch.float32, 4), ("gram", torch.float32, 5)):
            assert_matches(triton, kmeans_calls(24, 30, k, form, dtype, count=1))
    assert_matches(triton, kmeans_calls(9, 2, 3, "points", torch.float32))
    assert_matches(triton, weight_calls(torch.float32))
    assert_matches(triton, weight_calls(torch.float64, p=7))


def test_each_kernel_matches_its_reference_under_the_interpreter():
    in_a_new_process(interpret, TRITON_INTERPRET="1")


def interpret_diagonal():
    triton = CompiledDiagonal(cuda.run)
    with mock.patch.object(cuda, "MOST_PROGRAMS", 2):
        for shape, dtype in zip(DIAGONAL_SHAPES, itertools.cycle([torch.float64, torch.float32])):
            assert_diagonal_matches(triton, *shape, dtype)
    with mock.patch.object(compiled_diagonal, "N_TASKS", 1):  # A task then adds further blocks to its sums.
        assert_diagonal_matches(triton, 300, 70, 3, 2, torch.float64)
    for name, few in (("diagonal_sums", True), ("diagonal_sums", False), ("diagonal_update", False)):
        prove_diagonal(triton, name, few, torch.device("cpu"), torch.float32)
    means = torch.zeros(2, 2, 3)
    means[0, 1, 2] = torch.nan
    found = triton.diagonal_statistics(Chunk(torch.ones(4, 3)), torch.zeros(2, 2), means, torch.zeros(2, 2, 3))
    assert found.log_likelihood.isnan().tolist() == [True, False]


def test_the_diagonal_steps_match_torchs_under_the_interpreter():
    in_a_new_process(interpret_diagonal, TRITON_INTERPRET="1")


def small_problems(dtype, width=5, k=3):
    x = torch.from_numpy(np.random.default_rng(0).normal(size=(2, k, 12, width))).to(dtype)
    bounds = x.new_full((2, k * (k + 1) // 2, width, width), 0.04)
    return x.mT @ x / 12, (x[..., 0, 0] / 2).softmax(1), bounds, 0 * bounds, x.new_full((2,), 1e-6)


def interpret_ascent():
    triton, twin = Compiled(cuda.run), Compiled(lambda launch: kernel_twins.ascend_small(*launch.arguments))
    with mock.patch.object(cuda, "MOST_PROGRAMS", 1), mock.patch.object(compiled, "MOST_SMALL_STEPS", 14):
        for k in (1, 3):
            problems = small_problems(torch.float64, k=k)
            torch.testing.assert_close(triton.ascend_small(*problems), twin.ascend_small(*problems))
    prove(triton, "ascend_small", True, torch.device("cpu"), torch.float32)
    prove(twin, "ascend_small", False, torch.device("cpu"), torch.float32)


def test_the_small_ascent_reaches_the_duals_optimum_under_the_interpreter_by_its_twins_steps():
    in_a_new_process(interpret_ascent, TRITON_INTERPRET="1")


def compile_all(capability):
    """Go through Triton's own launcher as far as the card's binary. Return the PTX of each variant that it builds."""
    import triton
    from triton.backends.compiler import GPUTarget

    target, built = GPUTarget("cuda", capability, 32), {}
    card = {"get_current_device": lambda: 0, "get_current_stream": lambda _: 0, "get_current_target": lambda: target}
    triton.runtime.driver.set_active(SimpleNamespace(**card))

    def build(launch):
        kernel, settings = cuda.kernel_for(launch)
        compiled = kernel.warmup(*launch.with_scratch(1), grid=(1,), **settings)
        assert compiled.asm["cubin"] and compiled.metadata.shared <= 64 * 1024  # What every card since 2018 has.
        built[compiled.hash] = (launch.name, launch.data.dtype), compiled.asm["ptx"]

    for dtype in (torch.float32, torch.float64):
        shapes = (16, 1, 2, "points"), (7, 16, 3, "gram"), (1000, 48, 40, "points")
        calls = [each for shape in shapes for each in kmeans_calls(*shape, dtype)]
        for name, arguments in (*calls, *weight_calls(dtype), *weight_calls(dtype, p=16)):
            getattr(Compiled(build), name)(*arguments)
        for width, k in ((5, 1), (16, 3), (64, 2)):
            Compiled(build).ascend_small(*small_problems(dtype, width, k))
        for n, p, k, count in DIAGONAL_SHAPES:
            means, form = torch.zeros(count, k, p, dtype=dtype), CompiledDiagonal(build)
            found = form.diagonal_statistics(Chunk(means.new_zeros(n, p)), means[..., 0], means, means)
            form.diagonal_update(found, means, means[0, 0], means, means)
    return list(built.values())


@pytest.mark.parametrize("capability", [80, 90])
def test_all_shapes_share_a_few_variants_that_compile_with_exact_products(capability):
    built = in_a_new_process(compile_all, capability, TRITON_INTERPRET="0")
    assert len(built) == 2 * len(cuda.VARIANTS)
    assert all(f".target sm_{capability}" in ptx for _, ptx in built)
    assert {key for key, ptx in built if ".tf32" in ptx} == {("diagonal_sums", torch.float32)}  # Three to a product.
    # A program reads what its other threads wrote, which the cache for read-only data would miss.
    assert not any("ld.global.nc" in ptx for _, ptx in built)
