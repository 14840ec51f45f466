"""The contract test of a penalty."""

import copy
import pickle

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from .._precision import full_precision
from ..penalties import Penalty
from ..penalties.base import stated_count
from ..penalties.batch import PenaltyBatch
from ..penalties.maps.unsolved import collecting_unsolved


@full_precision
def check_penalty(
    penalty: Penalty, shape: tuple[int, ...] = (3, 4), *, n_trials: int = 4, random_state: int = 0
) -> None:
    """Raise `AssertionError` if `penalty` breaks the contract.

    It checks the value's shape and dtype, the gradient against finite differences, pickling, batching
    over strengths and, if there is a `prox`, that no numerical search beats it, for number and tensor
    steps and for inputs from small to large. With `scalar_step` the steps are numbers. Without a `prox` it checks
    that solvers can work one out. It also checks `degrees_of_freedom` and `largest_strength`, if they are given.

    Args:
        penalty: The penalty to check. It is not changed.
        shape: The shape of the parameter; it must suit any groups or weights.
        n_trials: The number of random problems at each of three scales.
        random_state: The seed.
    """
    _require(isinstance(penalty, Penalty), "it must subclass torchclust.penalties.Penalty")
    penalty = penalty.detached()
    generator = torch.Generator("cpu").manual_seed(random_state)

    def draw(*size: int) -> Tensor:
        return torch.randn(size, generator=generator, dtype=torch.float64, device="cpu")

    x = draw(*shape)
    _check_value(penalty, x)
    _check_copies(penalty, x)
    _check_batching(penalty, draw(3, *shape))
    _check_hooks(penalty, x, draw(*shape).exp() / 2)
    if not penalty.has_prox:
        return
    for dtype in (torch.float32, torch.float64):
        given = x.to(dtype, copy=True)
        z = penalty.prox(given, 0.5)
        _require(z.shape == x.shape and z.dtype == dtype, f"prox must keep the shape and the dtype {dtype}")
        _require(torch.equal(given, x.to(dtype)), "prox must not change its input")
    for scale in (0.2, 1.0, 5.0):
        for trial in range(n_trials):
            steps = [draw(*shape), draw(1), draw(shape[-1]), draw(*shape) * 2][trial % 4].exp() * scale / 2
            steps = steps.flatten()[:1] if penalty.scalar_step else steps
            _check_prox(penalty, scale * draw(*shape), steps.item() if steps.numel() == 1 else steps)


def _require(condition: bool | Tensor, message: str) -> None:
    if not condition:
        raise AssertionError(f"The penalty breaks the contract: {message}.")


def _check_value(penalty: Penalty, x: Tensor) -> None:
    for dtype in (torch.float32, torch.float64):
        value = penalty(x.to(dtype))
        _require(isinstance(value, Tensor) and value.ndim == 0, "forward must return a scalar tensor")
        _require(value.dtype == dtype and value.isfinite(), f"forward must return a finite {dtype}")
    point = x.clone().requires_grad_()
    _require(penalty(point).requires_grad, "forward must be differentiable")
    # A pinned coordinate has a slope so steep that finite differences of the others drown in rounding.
    rounding = 1e-5 + 1e-9 * abs(float(penalty(x)))
    agrees = torch.autograd.gradcheck(penalty, point, atol=rounding, raise_exception=False)
    _require(agrees, "the gradient differs from finite differences")
    zero = torch.zeros_like(x, requires_grad=True)
    _require(torch.autograd.grad(penalty(zero), zero)[0].isfinite().all(), "the gradient at zero is not finite")


def _check_copies(penalty: Penalty, x: Tensor) -> None:
    try:
        copies = [pickle.loads(pickle.dumps(penalty)), copy.deepcopy(penalty)]
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise AssertionError(f"The penalty does not pickle; define it at the top of a module: {error}") from error
    _require(all(torch.equal(other(x), penalty(x)) for other in copies), "a copy gives another value")


def _check_batching(penalty: Penalty, batch: Tensor) -> None:
    strengths = batch.new_tensor([0.5, 1.0, 2.0])
    alone = torch.stack([penalty.with_strength(s)(x) for s, x in zip(strengths.tolist(), batch)])
    _require(torch.allclose(penalty._batch_value(batch, strengths), alone), "a batch differs from its members")
    ignored = penalty(batch[0]) != 0 and penalty.with_strength(2.0)(batch[0]) == alone[0]
    _require(not ignored, "forward must read self.strength when it is called, since a search varies it")


def _check_hooks(penalty: Penalty, x: Tensor, step: Tensor) -> None:
    def shrunk(own: Penalty) -> Tensor:
        return PenaltyBatch(own).prox(x[None], step[None])[0]

    has_own_map = penalty.has_prox and not penalty.scalar_step  # `_check_prox` gives it a better test, and message.
    if has_own_map and type(penalty).largest_strength is Penalty.largest_strength:
        points = [x]
    else:
        with collecting_unsolved() as reports:
            points = [x, shrunk(penalty)]
        _require(not reports, "".join(reports[:1]).rstrip("."))
    for point in (*points, torch.zeros_like(x)):
        count = stated_count(penalty, point)
        valid = count is None or (torch.as_tensor(count).ndim == 0 and 0 <= count <= x.numel())
        _require(valid, f"degrees_of_freedom must be a number from 0 to the {x.numel()} entries, got {count}")
    top = penalty.largest_strength(x, step)
    if top is None or getattr(penalty, "_smooth", False):
        return
    _require(torch.as_tensor(top).ndim == 0 and 0 < top < np.inf, f"largest_strength must be positive, got {top}")
    at_top, beyond = (shrunk(penalty.with_strength(factor * float(top))) for factor in (1, 100))
    _require((at_top - beyond).abs().amax() <= 0.05 * x.abs().amax(), "prox still shrinks beyond largest_strength")


def _check_prox(penalty: Penalty, x: Tensor, step: float | Tensor) -> None:
    def cost(z: Tensor) -> Tensor:
        return ((z - x).square() / (2 * step)).sum() + penalty(z)

    def cost_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        z = torch.from_numpy(flat.reshape(x.shape)).requires_grad_()
        value = cost(z)
        return value.item(), torch.autograd.grad(value, z)[0].numpy().ravel()

    try:
        z = penalty.prox(x, step).detach()
    except (RuntimeError, TypeError) as error:
        raise AssertionError(f"prox must accept a number or a tensor as its step: {error}") from error
    _require(z.isfinite().all(), "prox returned NaN or infinity")
    rivals = []
    for start in (z, x, torch.zeros_like(x)):
        found = minimize(cost_and_gradient, start.numpy().ravel(), jac=True, method="L-BFGS-B", options={"maxfun": 60})
        rivals.append(torch.from_numpy(found.x.reshape(x.shape)))
    # A smooth search stalls at kinks and cannot jump, so also move each coordinate alone.
    for index in np.ndindex(*x.shape):
        for value in (0.0, x[index], x[index] / 2, 0.85 * x[index], z[index] + 1e-3, z[index] - 1e-3):
            rivals.append(z.clone())
            rivals[-1][index] = value
    own = float(cost(z))
    best = min(value for rival in rivals if np.isfinite(value := float(cost(rival))))
    _require(own <= best + 1e-8 * (1 + abs(best)), f"prox reaches {own:.8g}, but a search finds {best:.8g}")
