"""`sparsify` under optimizers, wrappers and loaders that are not torch's."""

import copy
import io

import pytest
import torch
from torch import nn

import torchprox
from tests.compare import assert_identical
from tests.models import share_nonzero


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(10, 20), nn.Tanh(), nn.Linear(20, 10))


def density(model):
    return share_nonzero([model[0].weight, model[2].weight])


def train(model, step, numbers):
    for number in numbers:
        x = torch.randn(16, 10, generator=torch.Generator().manual_seed(number))
        model.zero_grad()
        (model(x) - x).square().mean().backward()
        step()


class Lookahead(torch.optim.Optimizer):
    """A wrapper with no hooks of its own, which blends a slow copy into the weights after the inner step."""

    def __init__(self, inner):
        self.inner = inner

    @torch.no_grad()
    def step(self):
        self.inner.step()
        for param, state in self.inner.state.items():
            slow = state.setdefault("slow", param.clone())
            if state["step"] % 3 == 0:
                param.copy_(slow.lerp_(param, 0.5))


class Adam(torch.optim.Adam):
    """One that the library does not know."""


def test_a_wrapper_is_seen_through_and_its_copy_of_the_weights_stays_sparse():
    model = network()
    optimizer = Lookahead(torch.optim.Adam(model.parameters(), 0.01))
    torchprox.sparsify(model, optimizer, 0.25, 30)
    train(model, optimizer.step, range(30))
    assert density(model) == 0.25
    assert optimizer.inner.state[model[0].weight]["exp_avg"].all()


def test_a_wrapper_of_several_optimizers_is_refused_by_name():
    model = network()
    wrapper = Lookahead(Adam(model[0].parameters()))
    wrapper.second = Adam(model[2].parameters())
    with pytest.raises(TypeError, match="Lookahead does not run"):
        torchprox.sparsify(model, wrapper, 0.25, 30)


def test_the_penalty_follows_the_step_and_not_lr():
    class Scaled(Adam):
        def step(self):
            lr = self.param_groups[0]["lr"]
            self.param_groups[0]["lr"] = 2.0**-7
            torch.optim.Adam.step.__wrapped__(self)
            self.param_groups[0]["lr"] = lr

    torch.optim.Adam(network().parameters())  # torch wraps a class's step when it is first built
    models = network(), network()
    for model, lr in zip(models, (2.0**-7, 1.0), strict=True):
        optimizer = Scaled(model.parameters(), lr)
        torchprox.sparsify(model, optimizer, 0.25, 30)
        train(model, optimizer.step, range(30))
    torch.testing.assert_close(*(model.state_dict() for model in models))


def test_scores_are_compared_without_curvature_if_a_layer_has_none():
    model = network()
    optimizer = Adam(model.parameters(), 0.01)

    def step():
        optimizer.step()
        optimizer.state.pop(model[0].weight)

    optimizer.register_step_post_hook(lambda *_: optimizer.state[model[0].weight].pop("exp_avg_sq"))
    torchprox.sparsify(model, optimizer, 0.25, 30)
    train(model, step, range(30))
    assert share_nonzero([model[2].weight]) > 0.15


def test_a_run_resumes_if_its_state_is_loaded_without_hooks():
    def build():
        model = network()
        optimizer = torch.optim.AdamW(model.parameters(), 0.01)
        torchprox.sparsify(model, optimizer, 0.25, 30)
        return model, optimizer

    (model, optimizer), (resumed, other) = build(), build()
    train(model, optimizer.step, range(10))
    resumed.load_state_dict(model.state_dict())
    other._optimizer_load_state_dict_post_hooks.clear()
    other.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    train(model, optimizer.step, range(10, 30))
    train(resumed, other.step, range(10, 30))
    assert_identical(resumed.state_dict(), model.state_dict())


def test_a_pickled_budget_goes_on_with_its_own_optimizer():
    model = network()
    model.budget = torchprox.sparsify(model, torch.optim.AdamW(model.parameters(), 0.01), 0.25, 30)
    train(model, model.budget.optimizer.step, range(10))
    torch.save(model, file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for each in (model, loaded):
        train(each, each.budget.optimizer.step, range(10, 30))
    assert_identical(loaded.state_dict(), model.state_dict())


def test_a_compiled_step_is_not_compiled_anew_for_each_position():
    model, graphs = network(), []
    optimizer = torch.optim.AdamW(model.parameters(), 0.01)
    torchprox.sparsify(model, optimizer, 0.25, 8)
    step = torch.compile(lambda: optimizer.step(), backend=lambda graph, _: graphs.append(graph) or graph)
    train(model, step, range(8))
    torch.compiler.reset()
    assert 0 < len(graphs) <= 3
    assert density(model) == 0.25


def test_a_second_ramp_holds_the_zeros_until_it_starts():
    model = network()
    optimizer = torch.optim.AdamW(model.parameters(), 0.01)
    torchprox.sparsify(model, optimizer, 0.25, 10)
    train(model, optimizer.step, range(10))
    torchprox.sparsify(model, optimizer, 0.1, 20, start=5)
    for number in range(20):
        train(model, optimizer.step, [number])
        assert density(model) <= 0.25
    assert density(model) == pytest.approx(0.1)


def test_a_diverged_run_raises_nothing_of_its_own():
    model = network()
    optimizer = torch.optim.SGD(model.parameters(), 1e4)
    torchprox.sparsify(model, optimizer, 0.25, 40)
    train(model, optimizer.step, range(40))
    assert not model[2].bias.isfinite().any()


def test_a_copy_is_found_again_after_an_earlier_checkpoint_is_loaded():
    class Averaging(Adam):
        @torch.no_grad()
        def step(self):
            super().step()
            for param in self.param_groups[0]["params"]:
                if self.state[param]["step"] % 4 == 0:
                    self.state[param].setdefault("slow", param.clone()).lerp_(param, 0.5)

    model = network()
    optimizer = Averaging(model.parameters(), 0.01)
    torchprox.sparsify(model, optimizer, 0.25, 30)
    train(model, optimizer.step, range(2))
    early = copy.deepcopy(optimizer.state_dict())
    train(model, optimizer.step, range(4))
    optimizer.load_state_dict(early)
    train(model, optimizer.step, range(28))
    assert not optimizer.state[model[0].weight]["slow"][model[0].weight == 0].any()
