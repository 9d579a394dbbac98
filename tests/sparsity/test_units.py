"""Training by units, shrinking, and loading the result."""

import copy
import os
import warnings

import pytest
import safetensors.torch
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.utils.flop_counter import FlopCounterMode

import torchprox
from tests import models
from tests.compare import assert_identical, assert_near
from tests.models import MODELS, fit, outputs


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def thinned(model, batch, density=0.5, **settings):
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)
    budget = torchprox.sparsify(model, optimizer, density, 2, structure="units", example=batch(), **settings)
    fit(model, optimizer, batch, 2)
    for module in model.modules():
        if isinstance(module, nn.BatchNorm2d):
            module.momentum = 1.0  # or the outputs would hardly depend on the input
    outputs(model, batch())
    model.eval()
    return budget


def size(model, names):
    return sum(param.numel() for name, param in model.named_parameters() if name in names)


SHRINKING = MODELS | (models.OTHER_MODELS if os.environ.get("TORCHPROX_ALL_MODELS") else {})


@pytest.mark.parametrize("name", SHRINKING)
def test_what_is_cut_is_removed_and_loads_into_a_fresh_model(name):
    build, batch = SHRINKING[name]
    model, fresh = build(), batch()
    names = thinned(model, batch).names
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message="the dead units")
        small = torchprox.shrink(model, batch())
    assert 0.45 < size(small, names) / size(model, names) <= 0.5
    assert models.share_nonzero(param for key, param in small.named_parameters() if key in names) > 0.999
    state = {key: tensor.clone() for key, tensor in small.state_dict().items()}
    loaded = torchprox.load_into(build(), safetensors.torch.load(safetensors.torch.save(state))).eval()
    for each in (small, loaded):
        torch.testing.assert_close(outputs(each, fresh), outputs(model, fresh), rtol=1e-4, atol=1e-4)
    fit(loaded.train(), torch.optim.SGD(loaded.parameters(), 0.1), batch, 1)
    assert not torch.equal(loaded.get_parameter(names[-1]), small.get_parameter(names[-1]))


def test_heads_go_with_their_key_value_group_and_the_model_still_generates():
    model, prompt = MODELS["qwen3"][0](), models.tokens()
    thinned(model, models.tokens, 0.3)
    small = torchprox.shrink(model, prompt)
    attention = small.model.layers[0].self_attn
    assert (attention.q_proj.out_features, attention.k_proj.out_features) == (16, 8)
    assert_identical(*(each.generate(prompt, max_new_tokens=4, do_sample=False) for each in (small, model)))


def test_a_budget_of_arithmetic_is_what_torchs_counter_sees():
    def arithmetic(model):
        with FlopCounterMode(display=False) as counter:
            model(models.images())
        return counter.get_total_flops()

    model = models.regnet()
    thinned(model, models.images, 0.3, cost="flops")
    assert 0.28 < arithmetic(torchprox.shrink(model, models.images())) / arithmetic(model) <= 0.3


def test_neither_a_layers_scale_nor_its_place_starves_it():
    def stage(inputs, scale):
        layer = nn.Conv2d(inputs, 16, 3, padding=1, bias=False)
        layer.weight.data *= scale
        return layer, nn.BatchNorm2d(16), nn.ReLU()

    model = nn.Sequential(*stage(3, 1), *stage(16, 1e-3), *stage(16, 1e3), *stage(16, 1), nn.Conv2d(16, 2, 1))
    thinned(model, models.images, 0.25)
    assert (
        min(layer.out_channels for layer in torchprox.shrink(model, models.images())[:-1:3]) >= 5
    )  # of 16; an even share is 7


def test_excluded_layers_and_outputs_keep_all_their_weights():
    model = nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, 6))
    thinned(model, lambda: torch.randn(5, 4), exclude="0")
    assert [tuple(layer.weight.shape) for layer in torchprox.shrink(model, torch.randn(5, 4))[::2]] == [
        (8, 4),
        (8, 8),
        (6, 8),
    ]


def test_a_budget_that_cannot_be_met_is_refused():
    layer = nn.TransformerEncoderLayer(8, 2, 4)
    with pytest.raises(ValueError, match="out of reach"):
        thinned(layer, lambda: torch.randn(3, 2, 8), cost="flops")
    with pytest.raises(ValueError, match="no unit to remove"):
        thinned(nn.Linear(3, 3), lambda: torch.randn(2, 3))


class Between(nn.Module):
    """Two layers with a function between them, and a quarter of the units unread."""

    def __init__(self, function):
        super().__init__()
        self.first, self.function, self.last = nn.Linear(3, 8), function, nn.Linear(8, 2)
        self.last.weight.data[:, :2] = 0

    def forward(self, x):
        return self.last(self.function(self.first(x)))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.view(-1, 8),
        lambda x: x.softmax(-1),
        lambda x: x.sort().values,
        lambda x: x / x.shape[-1],
        lambda x: x.unflatten(1, (-1, 2)).transpose(1, 2).flatten(1) * 1e-30,
        lambda x: x * torch.arange(x.shape[-1]),
    ],
    ids=[
        "a fixed width",
        "softmax",
        "unknown",
        "scaled by the width",
        "a shuffle of no weight",
        "by position",
    ],
)
def test_what_would_change_the_function_stays_and_is_named(function):
    model, x = Between(function), torch.randn(5, 3)
    with pytest.warns(UserWarning, match="dead units of (first|last) stay"):
        small = torchprox.shrink(model, x)
    assert_identical(small.state_dict(), model.state_dict())


def test_a_unit_that_is_only_silent_on_the_example_stays():
    model = nn.Sequential(nn.Linear(3, 4), nn.ReLU(), nn.Linear(4, 2))
    model[0].bias.data[0] = -100
    assert torchprox.shrink(model, torch.randn(5, 3))[0].out_features == 4


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64], ids=str)
def test_masked_outputs_and_low_precision_hide_no_change(dtype):
    model, x = Between(lambda x: x / x.shape[-1]).to(dtype), torch.randn(5, 3).to(dtype)
    model.last.bias.data = torch.tensor([torch.finfo(dtype).min, 0], dtype=dtype)
    with pytest.warns(UserWarning, match="first"):
        assert torchprox.shrink(model, x).first.out_features == 8
    model.function = F.relu
    assert torchprox.shrink(model, x).first.out_features == 6


@pytest.mark.parametrize("form", ["compiled", "pruned", "normalised"])
def test_wrapped_models_shrink_and_stay_as_they_were(form):
    model, x = Between(F.gelu), torch.randn(5, 3)
    if form == "compiled":
        model = torch.compile(model, backend="eager")
    elif form == "pruned":
        prune.identity(model.first, "weight")
    else:
        parametrizations.weight_norm(model.first)
    fresh = Between(F.gelu)
    if form == "normalised":
        parametrizations.weight_norm(fresh.first)
    loaded = torchprox.load_into(fresh, torchprox.shrink(model, x).state_dict())
    assert loaded.first.out_features == 6
    assert_near(loaded(x), model(x), 1e-6)


def test_a_state_dict_of_another_model_is_refused_with_nothing_changed():
    model = Between(F.relu)
    before = copy.deepcopy(model.state_dict())
    for message, state in {
        "lacks": {key: value for key, value in before.items() if key != "last.bias"},
        "besides": {**before, "extra": torch.ones(1)},
        r"last.bias has shape \(3,\)": {**before, "first.bias": torch.ones(2), "last.bias": torch.ones(3)},
    }.items():
        with pytest.raises(ValueError, match=message):
            torchprox.load_into(model, state)
        assert_identical(model.state_dict(), before)


class Around(nn.Module):
    """Two layers with a function between them, and two dead units that emit a constant."""

    def __init__(self, between):
        super().__init__()
        self.first, self.second, self.between = nn.Conv2d(2, 6, 1), nn.Conv2d(6, 2, 1), between
        self.register_buffer("scale", torch.linspace(1, 2, 6)[:, None, None], persistent=False)
        self.first.weight.data[:2], self.first.bias.data[:2] = 0, 0.5

    def forward(self, x):
        return self.second(self.between(self, self.first(x)))


@pytest.mark.filterwarnings("ignore:the dead units")
@pytest.mark.parametrize(
    "between",
    [
        lambda _, x: x.sum(3, keepdim=True),
        lambda _, x: x.softmax(3),
        lambda _, x: F.avg_pool2d(x, 3, 1, 1),
        lambda model, x: x * model.scale,
    ],
    ids=["sum", "softmax", "padded mean", "unsaved buffer"],
)
def test_a_shrunk_model_loads_and_is_right_at_other_input_sizes(between):
    model, x = Around(between), torch.randn(3, 2, 8, 8)
    small = torchprox.shrink(model, torch.randn(3, 2, 2, 2))
    assert_near(torchprox.load_into(Around(between), small.state_dict())(x), model(x), 1e-5)


def test_a_layer_that_the_example_does_not_run_is_named():
    model = Around(lambda _, x: x)
    model.other_head = nn.Conv2d(6, 2, 1)
    with pytest.warns(UserWarning, match="does not run other_head.weight"):
        torchprox.shrink(model, torch.randn(3, 2, 2, 2))


@pytest.mark.parametrize("cost", ["weights", "flops"])
@pytest.mark.parametrize("thaw", [False, True])
def test_frozen_layers_are_no_part_of_a_budget_of_units(thaw, cost):
    model = nn.Sequential(*(nn.Linear(32, 32) for _ in range(6)))
    model[:3].requires_grad_(False)
    optimizer, x = torch.optim.AdamW(model.parameters()), torch.randn(8, 32)
    torchprox.sparsify(model, optimizer, 0.7, 8, structure="units", example=x, cost=cost)
    fit(model, optimizer, lambda: x, 2)
    model[:3].requires_grad_(thaw)
    fit(model, optimizer, lambda: x, 6)
    assert 0.65 < models.share_nonzero(layer.weight for layer in model[0 if thaw else 3 :]) <= 0.7


def test_a_parametrised_recurrent_weight_loads():
    def build():
        return parametrizations.weight_norm(nn.GRU(4, 4), "weight_hh_l0")

    model, x = build(), torch.randn(3, 4)
    loaded = torchprox.load_into(build(), torchprox.to_sparse(model).state_dict())
    assert_near(loaded(x), model(x), 1e-6)
