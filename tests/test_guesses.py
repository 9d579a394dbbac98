"""Whatever the library guesses can be seen and overruled, and no result hangs on a name or a spelling."""

import copy
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torchvision.models import SwinTransformer, VisionTransformer

import torchprox
from tests import models
from tests.compare import assert_identical, assert_near
from tests.table import BY_NAME, Loop
from torchprox import layers, roles
from torchprox.core.hosts import frameworks
from torchprox.prox import L1, NM
from torchprox.sparsity.export import SparseLinear


def budget_of(model, **settings):
    optimizer = torch.optim.AdamW(model.parameters())
    return torchprox.sparsify(model, optimizer, **{"density": 0.25, "total_steps": 2, **settings})


def forecaster():
    return nn.ModuleDict(dict(hour=nn.Embedding(24, 4), recurrent=nn.GRU(4, 8), forecast=nn.Linear(8, 24)))


def test_each_rule_is_reached_by_the_kind_of_model_that_it_names():
    class Parallel(nn.Module):
        in_features, out_features = 3, 2

        def __init__(self):
            super().__init__()
            self.weight = nn.Parameter(torch.ones(2, 3))

    zoo = [
        SwinTransformer([4, 4], 8, [2], [2], [4, 4], num_classes=5),
        VisionTransformer(8, 4, 1, 2, 8, 16),
        models.language_model("mixtral", num_local_experts=2, num_key_value_heads=2),
        models.language_model("gpt2"),
        models.Tagger(),
        nn.LazyLinear(3),
        Parallel(),
    ]
    reached = {role.reason for model in zoo for role in layers.roles(model).values()}
    assert reached == {rule.reason for rule in roles.RULES}


def test_what_is_spared_is_listed_with_its_reason_and_can_be_included():
    budget = budget_of(forecaster())
    assert list(budget.spared) == ["hour.weight", "forecast.weight"]
    assert "forecast.weight: taken for a language model's output layer" in str(budget)
    budget = budget_of(model := forecaster(), include=["forecast", "hour"], exclude="hour", uniform=True)
    assert budget.spared == {"hour.weight": "excluded"}
    for param in model.parameters():
        param.grad = torch.ones_like(param)
    budget.optimizer.step()
    assert [torchprox.density(param) for param in model.forecast.parameters()] == [0.25, 1]


def test_the_reasons_of_a_real_model_and_a_pattern():
    model = models.language_model("gpt2", n_inner=30)
    model.transformer.h[0].attn.c_proj.requires_grad_(False)
    text = str(budget_of(model, density=None, structure="2:4"))
    assert "transformer.h.*.mlp.c_proj.weight (2 of them): its inputs are not a multiple of 4" in text
    assert "transformer.h.0.attn.c_proj.weight: frozen" in text
    assert "transformer.wpe.weight: an embedding" in text
    assert text.count("inputs on axis 0") == 5


def test_a_matrix_that_is_named_as_a_bias_can_be_included_and_a_vector_cannot():
    model = nn.ParameterDict(dict(unbiased=torch.ones(4, 4), scale=torch.ones(4)))
    assert budget_of(model, include="unbiased").names == ["unbiased"]
    assert torchprox.param_groups(model, L1(1), include="unbiased")[0]["prox"] == L1(1)
    with pytest.raises(ValueError, match="only vectors"):
        budget_of(model, include="scale")


@pytest.mark.parametrize("wrap", [lambda model: model, nn.DataParallel, torch.compile])
def test_a_child_called_module_keeps_its_own_name(wrap):
    model = wrap(nn.ModuleDict(dict(module=nn.ModuleDict(dict(fc=nn.Linear(4, 6))), fc=nn.Linear(6, 8))))
    assert len(budget_of(model).names) == 2
    (name,) = budget_of(model, exclude="fc").names
    assert name.endswith("module.fc.weight")


def test_a_later_call_of_param_groups_does_not_change_an_optimizer():
    layer = nn.ConvTranspose1d(8, 8, 1, bias=False)
    optimizer = torchprox.ProxSGD(layer.parameters(), prox=NM(1, 4))
    torchprox.param_groups(layer, None)
    models.fit(layer, optimizer, lambda: torch.randn(2, 8, 5), 1)
    assert ((layer.weight != 0).reshape(-1, 4).sum(1) == 1).all()


# ---- to_sparse

TYPED_AT_THE_PROMPT = """
class Cosine(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.head = nn.Linear(8, 8), nn.ModuleDict(dict(fc=nn.Linear(8, 4)))

    @property
    def directions(self):
        return F.normalize(self.head.fc.weight)

    def forward(self, x):
        return F.linear(self.body(x.to(self.body.weight.dtype)), self.directions)
"""


class SelfAttention(nn.MultiheadAttention):
    def forward(self, x):
        return super().forward(x, x, x, need_weights=False)[0]


class Aliased(nn.Module):
    def __init__(self):
        super().__init__()
        self.stack = nn.ModuleList([nn.Linear(8, 8), nn.Linear(8, 8)])

    def forward(self, x):
        first, second = self.stack
        return first(x) @ F.normalize(second.weight)


def converted(model, **settings):
    for weight in (param for param in model.parameters() if param.dim() == 2):
        weight.data *= torch.rand_like(weight) < 0.2
    sparse, x = torchprox.to_sparse(model, **settings), torch.randn(3, 5, 8)
    assert_near(sparse(x), model.eval()(x), 1e-5)
    return [name for name, module in sparse.named_modules() if isinstance(module, SparseLinear)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("example", [None, torch.ones(2, 3, 8)], ids=["guessed", "traced"])
def test_weights_that_a_parent_uses_are_found_without_source_text(example):
    namespace = {"nn": nn, "F": F}
    exec(TYPED_AT_THE_PROMPT, namespace)
    assert converted(namespace["Cosine"](), example=example) == ["body"]
    assert converted(nn.Sequential(nn.Linear(8, 16), SelfAttention(16, 2)), example=example) == ["0"]


def test_a_doubt_is_named_and_an_example_or_exclude_settles_it():
    with pytest.warns(UserWarning, match="Aliased may use the weights.*example="):
        assert converted(Aliased()) == []
    assert converted(Aliased(), example=torch.ones(2, 8)) == ["stack.0"]
    assert converted(nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 8)), exclude="0") == ["1"]


# ---- optimizers


def test_the_groups_of_an_automatic_step_stay_automatic_or_are_refused():
    loop, fresh = Loop(BY_NAME["ProxSVRGPlus-untuned"]).run(3), Loop(BY_NAME["GIProxSVRG-untuned"])
    groups = loop.optimizer.param_groups
    with pytest.raises(ValueError, match="its lr is a factor"):
        torchprox.ProxSGD(groups)
    fresh.model.load_state_dict(loop.model.state_dict())
    loop.optimizer = fresh.method.build(groups, **loop.closures())
    assert_identical(loop.run(4).weights(), fresh.run(4).weights())
    given = torchprox.ProxSGD([{**groups[0], "lr": 0.25}])
    given.load_state_dict(given.state_dict())
    assert given.step_size == 0.25


@pytest.mark.parametrize("with_budget", [False, True])
def test_a_penalty_that_a_budget_lifted_is_named_if_that_budget_is_gone(with_budget):
    first, second = Loop(BY_NAME["ProxAdamW"]), Loop(BY_NAME["ProxAdamW"])
    torchprox.sparsify(first.model, first.optimizer, 0.25, 4)
    second.optimizer.load_state_dict(copy.deepcopy(first.run(4).optimizer.state_dict()))
    if with_budget:
        torchprox.sparsify(second.model, second.optimizer, 0.25, 4)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        second.run(3)
    assert sum("is switched off" in str(each.message) for each in caught) == (0 if with_budget else 1)


@pytest.mark.xdist_group("frameworks")
def test_a_lightning_loop_that_has_moved_draws_a_warning(monkeypatch):
    from tests.core.hosts.drivers import lightning_fit

    monkeypatch.delitem(frameworks._CALLERS, "lightning.pytorch.loops.optimization.automatic")
    with pytest.warns(UserWarning, match="part of Lightning that it does not know"):
        lightning_fit(Loop(BY_NAME["PStorm"]), max_epochs=1)
