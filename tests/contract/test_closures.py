import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchprox
from tests.compare import assert_identical, assert_near
from tests.table import Loop, batch_rows, mlp, noisy_mlp
from torchprox.prox import L1, Box, GroupLasso


def test_training_lowers_the_objective_and_leaves_exact_zeros(method, device):
    loop = Loop(method, dtype=torch.float32, device=device, prox=L1(0.05))

    def objective():
        return loop.loss(slice(None)).item() + torchprox.regularizer_value(loop.optimizer)

    before = objective()
    loop.run(40)
    assert objective() < 0.9 * before
    assert 0 < torchprox.density(loop.model) < 1


def test_the_last_evaluation_is_at_the_current_point_and_is_returned(method):
    """That is z for GIProxSVRG, and an earlier iterate in a step that restarts or undoes."""
    loop, iterates = Loop(method), []
    may_go_back = method.is_untuned or method.cls is torchprox.VMSVRG
    for _ in range(6):
        rows, flags, point = batch_rows(loop.steps), [], loop.expected_point()
        iterates.append(loop.weights())
        loop.on_call = lambda name, flags=flags: flags.append(torchprox.is_reference_pass())
        loss = loop.step()
        if not (may_go_back and any(all(map(torch.equal, loop.last_point, each)) for each in iterates)):
            assert_near(loop.last_point, point, 1e-14)
        assert loss == F.mse_loss(loop.model_at(loop.last_point)(loop.x[rows]), loop.y[rows])
        assert flags == [True] * (len(flags) - 1) + [False]
        assert all((p.grad is None) == method.needs_closure for p in loop.model.parameters())
    assert not torchprox.is_reference_pass()


def test_one_minibatch_sees_one_random_state_and_other_closures_fresh_ones(method):
    loop, draws = Loop(method), []
    loop.on_call = lambda name: draws.append(
        (loop.steps if name == "closure" else len(draws) + 100, torch.rand(1))
    )
    torch.manual_seed(5)
    loop.run()
    by_owner = {}
    for owner, value in draws:
        assert by_owner.setdefault(owner, value) == value
    torch.manual_seed(5)
    assert_identical(list(by_owner.values()), [torch.rand(1) for _ in by_owner])


@pytest.mark.parametrize("named", [True, False], ids=["model given", "model found"])
def test_buffers_advance_once_at_the_current_point(method, named):
    loop = Loop(method, noisy_mlp)
    loop.optimizer.model = loop.model if named else None
    norm = nn.BatchNorm1d(6, dtype=torch.float64, device=loop.x.device)
    for _ in range(6):
        rows = batch_rows(loop.steps)
        loop.step()
        norm(loop.model_at(loop.last_point)[0](loop.x[rows]))
    assert_identical(dict(loop.model[1].named_buffers()), dict(norm.named_buffers()))


def test_a_closure_need_not_clear_the_gradients(method):
    loop = Loop(method)
    if method.needs_closure:
        loop.optimizer.zero_grad = lambda: None
    else:
        zero_grad = loop.optimizer.zero_grad
        loop.optimizer.zero_grad = lambda: zero_grad(set_to_none=False)
    assert_identical(loop.run().weights(), Loop(method).run().weights())


@pytest.mark.parametrize("as_view", [False, True])
def test_gradients_in_reused_memory_are_not_lost(method, as_view):
    loop = Loop(method)
    static = [torch.zeros_like(p) for p in loop.model.parameters()]

    def into_static_memory(name):
        for param, memory in zip(loop.model.parameters(), static, strict=True):
            if param.grad is not None:
                memory.copy_(param.grad)
                param.grad = memory[:] if as_view else memory

    loop.on_call = into_static_memory
    assert_identical(loop.run().weights(), Loop(method).run().weights())


def test_a_view_of_the_weights_sees_the_reference_point(method):
    loop = Loop(method)
    param = loop.model[0].weight
    view, address, seen = param.detach().t(), param.data_ptr(), []
    loop.on_call = lambda name: seen.append(torch.equal(view.t(), param) and param.data_ptr() == address)
    assert_identical(loop.run().weights(), Loop(method).run().weights())
    assert all(seen)


def test_gradients_found_on_entry(method):
    loop, plain = Loop(method), Loop(method)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(3):
            loop.loss(slice(0, 3)).backward()
            loop.step()
    assert sum("accumulation" in str(warning.message) for warning in caught) == method.needs_closure
    assert_identical(loop.weights(), plain.run(3).weights())


def test_a_step_without_a_closure(method):
    loop = Loop(method)
    if method.needs_closure:
        loop.closure()
        with pytest.raises(RuntimeError, match=r"optimizer\.step\(closure\)"):
            loop.optimizer.step()
        return
    for _ in range(4):
        loop.closure()
        grads = [p.grad.clone() for p in loop.model.parameters()]
        assert loop.optimizer.step() is None
        assert_identical([p.grad for p in loop.model.parameters()], grads)
    assert_identical(loop.weights(), Loop(method).run(4).weights())


def test_a_closure_that_never_calls_backward_is_refused(method):
    loop = Loop(method)
    with pytest.raises(RuntimeError, match=r"loss\.backward\(\)"):
        loop.step(lambda: loop.loss(slice(None)))


def test_another_optimizers_gradients_count_only_the_real_evaluation(method):
    loop = Loop(method, params=lambda model: model[0].parameters())
    head = loop.model[2].weight
    for _ in range(5):
        head.grad = None
        rows = batch_rows(loop.steps)
        loop.step()
        twin = loop.model_at(loop.last_point)
        (expected,) = torch.autograd.grad(F.mse_loss(twin(loop.x[rows]), loop.y[rows]), twin[2].weight)
        assert_identical(head.grad, expected)


def test_a_hook_equals_the_operator_it_imitates(method):
    if method.searches:
        pytest.skip("its search can only bound the value of a hook, so it takes other steps")

    def returning(x, step):
        return x.sign() * (x.abs() - 0.02 * step).clamp(min=0)

    def in_place(x, step):
        x.copy_(returning(x, step))

    expected = Loop(method, prox=L1(0.02)).run().weights()
    for hook in (returning, in_place):
        assert_near(Loop(method, prox=hook).run().weights(), expected, 1e-7)


def test_each_group_has_its_own_prox(method):
    def groups(model):
        return [
            {"params": [model[0].weight], "prox": Box(-0.1, 0.2)},
            {"params": [model[2].weight], "prox": GroupLasso(50.0)},
            {"params": [model[0].bias, model[2].bias], "prox": None},
        ]

    loop = Loop(method, mlp, params=groups).run(30 if method.is_adaptive else 6)  # by 2·lr a step
    assert -0.1 <= loop.model[0].weight.min() < loop.model[0].weight.max() <= 0.2
    assert not loop.model[2].weight.any()
    assert loop.model[2].bias.all()
