"""What holds for every operator."""

import math

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

from tests.prox.cases import OPERATORS, draw, each, has, objective, spread, steps_for
from torchprox import prox

CONV = (3, 4, 2, 2)
DTYPES = [torch.float16, torch.bfloat16, torch.float32, torch.float64]
ORDERED = prox.Box | prox.NonNegative | prox.NonNegativeBall | prox.Simplex | prox.TotalVariation


def test_the_table_covers_every_operator():
    assert {type(op).__name__ for op in OPERATORS} == set(prox.__all__) - {"Operator"}


@each()
@pytest.mark.parametrize("dtype", DTYPES)
def test_every_dtype_agrees_with_double_precision(op, dtype, device):
    if device.type == "mps" and dtype == torch.float64:
        pytest.skip("MPS has no float64")
    x = draw(CONV).to(dtype)
    for step in steps_for(op, CONV):
        z, expected = op(x.to(device), step), op(x.double(), step)
        assert z.dtype == dtype
        eps = torch.finfo(dtype).eps
        assert_close(z.cpu().double(), expected, rtol=eps, atol=2e-6)
        assert torch.equal(z.cpu() == 0, expected == 0)
        assert op.value(z).isfinite()


@each()
def test_inputs_are_left_alone_and_the_layout_is_kept(op):
    x = draw(CONV)
    for step in steps_for(op, CONV):
        parameter = torch.nn.Parameter(x.to(memory_format=torch.channels_last))
        saved = torch.as_tensor(step).clone()
        z = op(parameter, step)
        assert_close(z, op(x, step))
        assert z.stride() == parameter.stride() and not z.requires_grad
        assert torch.equal(parameter, draw(CONV)) and torch.equal(x, draw(CONV))
        assert torch.equal(torch.as_tensor(step), saved)


@each()
def test_all_forms_of_a_uniform_step_agree(op):
    x = draw(CONV)
    forms = [1, torch.tensor(1.0), torch.ones(1)] + [torch.ones(CONV), torch.ones(4, 1, 1)] * op.tensor_step
    for step in forms:
        assert_close(op(x, step), op(x, 1.0), atol=1e-14, rtol=0)


@each()
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_step_zero_is_the_identity_or_the_euclidean_projection(op, dtype):
    x = draw(CONV, dtype=dtype)
    x[0] = 0
    for step in [0.0, torch.tensor(0.0)] + [torch.zeros(CONV)] * op.tensor_step:
        if op.constraint_part() is not None:
            assert_close(op(x, step), op.constraint_part()(x, 1.0))
        else:
            assert torch.equal(op(x, step), x)


@each(lambda op: op.tensor_step)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_some_zero_steps_act_as_the_limit_of_small_ones(op, dtype):
    x, step = draw(CONV, dtype=dtype), spread(CONV, 2) * (draw(CONV, seed=1) > 0)
    assert_close(op(x, step).double(), op(x.double(), step + 1e-12), atol=1e-5, rtol=0)


@each()
@pytest.mark.parametrize("shape", [(), (1,), (8,), (0,), (0, 4), (4, 0), (2, 0, 3, 3)])
def test_small_shapes(op, shape):
    x = draw(shape)
    if isinstance(op, prox.NM) and x.numel() == 1:
        with pytest.raises(ValueError, match="divisible by m=4"):
            op(x, 0.5)
        return
    if has(op, prox.TotalVariation) and not shape:
        with pytest.raises(ValueError, match="must be different dimensions"):
            op(x, 0.5)
        return
    for step in steps_for(op, shape):
        z = op(x, step)
        assert z.shape == shape and z.isfinite().all()
        assert op.value(z).shape == () and op.value(z).isfinite()


@each(lambda op: not has(op, prox.TotalVariation))
def test_runs_without_reading_values(op):
    def run(device):
        x = torch.empty(CONV, device=device)
        for step in [0.5, x.new_empty(())] + [torch.empty_like(x)] * op.tensor_step:
            assert op(x, step).shape == CONV
        assert op.value(x).shape == ()

    run("meta")
    if not op.separable and getattr(op, "dim", None) == 0:
        with FakeTensorMode():
            run("cpu")


@each()
def test_complex_is_handled_or_refused(op):
    x = draw(CONV)
    if has(op, ORDERED):
        with pytest.raises(ValueError, match="needs a real tensor"):
            op.check(x.cfloat())
        return
    phase = complex(0.6, 0.8)
    for step in steps_for(op, CONV):
        assert_close(op(x * phase, step), op(x, step) * phase)
        assert_close(op.value(op(x * phase, step)), op.value(op(x, step)))


@each()
def test_no_other_output_has_a_lower_objective(op):
    for seed in range(5):
        x = 2 * draw((3, 4), seed)
        for step in steps_for(op, x.shape, seed):
            best = objective(op, op(x, step), x, step)
            for scale in (1e-3, 0.1, 1.0):
                rival = op(x + scale * draw(x.shape, seed + 50), step)
                assert best <= objective(op, rival, x, step) + 1e-12


@each(lambda op: op.convex)
def test_convex_maps_are_firmly_nonexpansive_in_their_metric(op):
    for seed in range(10):
        x, y = 2 * draw((3, 4), seed), draw((3, 4), seed + 50)
        for step in steps_for(op, x.shape, seed):
            moved = op(x, step) - op(y, step)
            assert (moved * moved / step).sum() <= (moved * (x - y) / step).sum() + 1e-12


@each(lambda op: op.constraint)
@pytest.mark.parametrize("dtype", DTYPES)
def test_projected_points_are_feasible_and_stay_put(op, dtype):
    for seed, scale in enumerate([1e-3, 1.0, 1e3]):
        x = (scale * draw((8, 500), seed)).to(dtype)
        rounding = torch.finfo(dtype).eps * (8 + 16 * float(x.abs().max()) * isinstance(op, prox.Rank))
        for step in [1.0] + [spread(x.shape, 10, seed)] * op.tensor_step:
            z = op(x, step)
            assert op.value(z) == 0
            assert_close(op(z, 1.0), z, atol=rounding, rtol=0)
    assert op.value(x) == math.inf


@each(lambda op: op.constraint and op.convex)
def test_a_point_just_outside_is_infeasible(op):
    x = 5 * draw((4, 8), dtype=torch.float32)
    z = op(x, 1.0)
    assert op.value(z + 1e-4 * (x - z)) == math.inf


@each(lambda op: op.constraint_part() is None)
def test_penalties_are_differentiable(op):
    assert torch.autograd.gradcheck(op.value, draw((3, 4)).requires_grad_())
    zeros = torch.zeros(3, 4, requires_grad=True)
    assert torch.autograd.grad(op.value(zeros), zeros)[0].isfinite().all()


@each(lambda op: op.convex and not isinstance(op, prox.Nuclear))
def test_nan_is_not_hidden(op):
    x = draw((3, 4))
    x[1, 1] = math.nan
    for step in steps_for(op, x.shape):
        assert op(x, step)[1, 1].isnan()


def test_half_precision_penalties_do_not_overflow():
    assert prox.L1(1.0).value(torch.full((1000,), 100.0, dtype=torch.float16)) == 1e5


def test_tensor_settings_follow_the_input():
    x = torch.empty(3, 4, device="meta", dtype=torch.bfloat16)
    for op in (prox.L1(spread((4,), 1)), prox.Box(-spread((3, 1), 1), 1.0)):
        z = op(x, 0.1)
        assert (z.device, z.dtype) == (x.device, x.dtype)
