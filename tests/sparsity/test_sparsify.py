import copy
import json
import warnings

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune

import torchprox
from tests import models
from tests.compare import assert_identical
from tests.models import fit, share_nonzero
from tests.table import DEVICE, Loop
from torchprox import sparsify
from torchprox.prox import L1
from torchprox.sparsity.selection.penalty import unrounded

TORCH = ["SGD", "Adam", "Adamax", "Adagrad", "Adadelta", "Adafactor", "RMSprop", "NAdam", "Rprop", "ASGD"]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def mlp(wrap=lambda layer: layer):
    layers = wrap(nn.Linear(10, 20)), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 10)
    return nn.Sequential(*layers).to(DEVICE)


def rows():
    return torch.randn(8, 10).to(DEVICE)


def densities(model):
    return [share_nonzero([layer.weight]) for layer in model[::2]]


def overall(model):
    return share_nonzero(layer.weight for layer in model[::2])


@pytest.mark.parametrize("name", TORCH)
def test_torchs_optimizers_end_at_the_density(name):
    model = mlp()
    optimizer = getattr(torch.optim, name)(model.parameters(), lr=0.02)
    sparsify(model, optimizer, 0.2, 12)
    fit(model, optimizer, rows, 12)
    assert overall(model) == 0.2


def test_ours_end_at_the_density_and_are_sparse_after_every_step(method):
    loop = Loop(method, prox=None)
    budget = sparsify(loop.model, loop.optimizer, 0.25, 12, interval=1)
    for _ in range(12):
        loop.step()
        assert overall(loop.model) <= budget.current_density
    assert overall(loop.model) == 0.25


@pytest.mark.parametrize("name", models.MODELS)
def test_real_models_end_at_the_density_with_no_layer_starved(name):
    build, batch = models.MODELS[name]
    model = build()
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)
    with warnings.catch_warnings(action="error"):
        budget = sparsify(model, optimizer, 0.1, 3, ramp=0.6)
    fit(model, optimizer, batch, 3)
    named = dict(model.named_parameters())
    assert share_nonzero(named[key] for key in budget.names) == pytest.approx(0.1, abs=1e-3)
    assert min(share_nonzero([named[key]]) for key in budget.names) > 0.002
    assert not [key for key in budget.names if "embeddings" in key or "bias" in key]
    assert ("lm_head.weight" in budget.names) == (name == "wav2vec2")  # whose head classifies sounds
    assert all(y.isfinite().all() for y in models.outputs(model, batch()))


def pulled(optimizer_of, gradient):
    """How far the penalty alone moves four weights in steps 3 and 4, which end with its first application."""
    moves = []
    for density in (0.02, None):
        layer = nn.Linear(100, 1, bias=False)
        nn.init.constant_(layer.weight, 10.0)
        optimizer = optimizer_of(layer.parameters())
        if density:
            sparsify(layer, optimizer, density, 10**9, interval=3)
        for _ in range(4):
            layer.weight.grad = gradient.repeat(25).view(1, 100).clone()
            optimizer.step()
        moves.append(layer.weight[0, 4:8].detach().double())
    return moves[1] - moves[0]


def test_under_adam_the_pull_is_the_prox_of_a_scaled_l1_within_a_bound():
    gradient = torch.tensor([1.0, 2.0, 5.0, 0.0])
    found = pulled(lambda params: torch.optim.Adam(params, 0.1), gradient)
    # 4 steps × lr × 0.001 / density × min(mean / own, 4), with the moments one step older than their mean.
    ratios = (gradient.sum() * 25 / 99 / gradient * (3 / 4) ** 0.5).clamp(max=4)
    torch.testing.assert_close(found, (4 * 0.1 * 0.05 * ratios).double(), rtol=2e-3, atol=0)


def test_under_sgd_the_pull_follows_the_length_of_a_step():
    found = pulled(lambda params: torch.optim.SGD(params, 0.1), torch.tensor([1.0, -2.0, 5.0, 4.0]))
    torch.testing.assert_close(found, torch.full_like(found, 4 * 0.3 * 0.05), rtol=1e-3, atol=0)


def test_a_groups_own_penalty_takes_the_place_of_the_automatic_one():
    assert not pulled(lambda params: torchprox.ProxAdamW(params, 0.1, prox=L1(0.1)), torch.ones(4)).any()


def test_a_block_behind_a_tiny_layer_scale_outlives_the_penalty():
    model = models.convnext(layer_scale=1e-6)
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-3)
    sparsify(model, optimizer, 0.1, 10_000, interval=2)
    fit(model, optimizer, models.images, 24)
    assert share_nonzero([model.features[1][0].block[3].weight]) > 0.8


@pytest.mark.parametrize("fused", [False, True])
def test_a_step_that_the_scaler_skips_does_not_count(fused):
    model, scaler = mlp().cpu(), torch.amp.GradScaler("cpu")
    optimizer = torch.optim.AdamW(model.parameters(), fused=fused)
    budget = sparsify(model, optimizer, 0.5, 4, ramp=1.0)
    for factor in (1, torch.inf, 1, torch.inf):
        optimizer.zero_grad()
        scaler.scale(factor * model(torch.randn(4, 10)).sum()).backward()
        scaler.step(optimizer)
        scaler.update()
    assert budget.current_density == 0.5 + 0.5 / 8


def test_a_subclass_that_calls_its_base_counts_once():
    class Logged(torch.optim.SGD):
        def step(self):
            return super().step()

    model = mlp()
    torch.optim.SGD(model.parameters())  # gives the base class its hooks too
    optimizer = Logged(model.parameters())
    budget = sparsify(model, optimizer, 0.5, 4, ramp=1.0)
    fit(model, optimizer, rows, 2)
    assert budget.current_density == 0.5 + 0.5 / 8


@pytest.mark.parametrize("thaw_at", [3, 15])
@pytest.mark.parametrize("by_group", [False, True])
def test_a_thawed_layer_gets_a_ramp_of_its_own(thaw_at, by_group):
    model = mlp()
    frozen = model[0].requires_grad_(False).weight.clone()
    optimizer = torch.optim.AdamW(model[2:].parameters() if by_group else model.parameters())
    budget = sparsify(model, optimizer, 0.2, 20, interval=1)
    fit(model, optimizer, rows, thaw_at)
    assert torch.equal(model[0].weight, frozen)
    assert budget.names == ["2.weight", "4.weight"]
    model[0].requires_grad_(True)
    if by_group:
        optimizer.add_param_group({"params": model[0].parameters()})
    fit(model, optimizer, rows, 1)
    assert densities(model)[0] > 0.5
    fit(model, optimizer, rows, 19 - thaw_at)
    assert (densities(model)[0], overall(model)) == (0.2, 0.2)


@pytest.mark.parametrize("name", ["SGD", "AdamW"])
def test_an_idle_layer_gets_no_more_than_its_reserve(name):
    model = nn.ModuleList([mlp(), nn.Linear(20, 40).to(DEVICE)])
    nn.init.constant_(model[1].weight, 100.0)
    optimizer = getattr(torch.optim, name)(model.parameters(), lr=0.01)
    sparsify(model, optimizer, 0.2, 6)
    fit(model[0], optimizer, rows, 6)
    assert 0 < share_nonzero([model[1].weight]) < 0.05


def test_a_rarely_chosen_expert_keeps_some_weights():
    model = models.language_model(
        "mixtral", num_key_value_heads=2, num_local_experts=8, num_experts_per_tok=1
    )
    optimizer = torch.optim.AdamW(model.parameters())
    sparsify(model, optimizer, 0.1, 2)
    fit(model, optimizer, lambda: torch.full((1, 2), 5), 2)
    assert all(p.flatten(1).count_nonzero(1).min() > 20 for p in model.parameters() if p.dim() == 3)


@pytest.mark.filterwarnings("ignore:.*weight_norm.* is deprecated")
@pytest.mark.parametrize(
    "wrap",
    [parametrizations.weight_norm, nn.utils.weight_norm, parametrizations.spectral_norm],
    ids=["weight norm", "older weight norm", "spectral norm"],
)
def test_normalised_weights_end_at_the_density(wrap):
    model = mlp(wrap)
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.02)
    sparsify(model, optimizer, 0.05, 10)
    fit(model, optimizer, rows, 10)
    assert model(rows()).isfinite().all()
    assert overall(model) == 0.05


def test_pruned_weights_take_none_of_the_budget():
    model = mlp()
    prune.l1_unstructured(model[0], "weight", 0.9)
    model[0].weight_orig.data += 100 * (1 - model[0].weight_mask)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.02)
    sparsify(model, optimizer, 0.25, 5)
    fit(model, optimizer, rows, 5)
    model(rows())
    assert overall(model) == 0.25


def test_tied_layers_count_once():
    model = nn.Sequential(nn.Linear(10, 10), nn.Tanh(), nn.Linear(10, 10)).to(DEVICE)
    model[2].weight = model[0].weight
    optimizer = torch.optim.AdamW(model.parameters())
    budget = sparsify(model, optimizer, 0.3, 4)
    fit(model, optimizer, rows, 4)
    assert (budget.names, densities(model)) == (["0.weight"], [0.3, 0.3])


def test_kept_zeros_stay_while_the_rest_is_thinned():
    model = mlp()
    zeros = model[2].weight.data.mul_((torch.rand(20, 20) < 0.5).to(DEVICE)) == 0
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.5)
    sparsify(model, optimizer, 0.3, 10, keep_zeros=True, start=2)
    for _ in range(10):
        fit(model, optimizer, rows, 1)
        assert not (model[2].weight * zeros).any()
    assert overall(model) == 0.3


def test_two_budgets_share_an_optimizer_and_a_third_replaces_one():
    model = mlp()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
    sparsify(model[0], optimizer, 0.05, 4)
    sparsify(model[2], optimizer, 0.25, 4)
    sparsify(model[0], optimizer, 0.5, 4)
    fit(model, optimizer, rows, 4)
    assert densities(model) == [0.5, 0.25, 1]


def test_an_average_gets_the_same_zeros_and_the_table_shows_them():
    model = mlp()
    average, optimizer = torch.optim.swa_utils.AveragedModel(model), torch.optim.AdamW(model.parameters())
    budget = sparsify(model, optimizer, 0.25, 4, uniform=True, exclude="4")
    fit(model, optimizer, rows, 4)
    budget.apply(average)
    assert_identical(average.module[2].weight == 0, model[2].weight == 0)
    assert [line.split()[-2:] for line in str(budget).splitlines()[1:4]] == [
        [n, "25.00%"] for n in ("50", "100", "150")
    ]
    with pytest.raises(ValueError, match=r"no parameter 0\.weight"):
        budget.apply(nn.Sequential(nn.Linear(3, 3)))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (dict(density=None), "needs a density"),
        (dict(total_steps=None), "needs total_steps"),
        (dict(density=10), "density must"),
        (dict(density=1e-4), "would empty a layer"),
        (dict(start=10), "start=10"),
        (dict(structure="4:2"), "structure must"),
        (dict(structure="2:4"), "sets the density"),
        (dict(structure="units"), "needs example"),
        (dict(cost="flops"), "needs structure='units'"),
        (dict(exclude="hed"), "'hed'"),
        (dict(exclude="*"), "no weight to cover"),
    ],
)
def test_mistakes_are_named_and_leave_the_optimizer_alone(settings, message):
    model = mlp()
    optimizer = torch.optim.SGD(model.parameters())
    before = copy.deepcopy(optimizer.state_dict())
    with pytest.raises(ValueError, match=message):
        sparsify(model, optimizer, **{"density": 0.3, "total_steps": 10, **settings})
    fit(model, optimizer, rows, 10)
    assert (optimizer.state_dict(), overall(model)) == (before, 1)


def test_layers_that_cannot_be_covered_are_named():
    for model, message in [
        (mlp(parametrizations.orthogonal).cpu(), "0.parametrizations.weight.original is under"),
        (nn.Sequential(nn.LazyLinear(3)), "0.weight has no shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            sparsify(model, torch.optim.SGD(model.parameters()), 0.5, 10)
    model = nn.Sequential(nn.Linear(2, 2), nn.ParameterList([torch.ones(9, 9)]))
    with pytest.warns(UserWarning, match=r"does not know the layers of 1\.0"):
        sparsify(model, torch.optim.SGD(model.parameters()), 0.5, 10)


def test_a_second_call_that_covers_more_ramps_the_new_layer_down():
    model = mlp()
    optimizer = torch.optim.AdamW(model.parameters())
    sparsify(model, optimizer, 0.2, 4, exclude="4")
    fit(model, optimizer, rows, 4)
    sparsify(model, optimizer, 0.2, 40)
    fit(model, optimizer, rows, 2)
    assert 0.3 < overall(model) <= 0.4


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_a_pull_below_half_precisions_spacing_is_right_on_average(dtype):
    start = torch.cat([torch.linspace(-1, 1, 100), torch.zeros(1)]).to(DEVICE, dtype)
    x = start.clone()
    for turn in range(500):
        with unrounded([x], turn) as (wide,):
            wide.copy_(torch.nn.functional.softshrink(wide, 1e-4))
    expected = torch.nn.functional.softshrink(start.float(), 0.05)
    assert (x.float() - expected).abs().max() < 0.012
    assert x[-1] == 0


def test_a_head_of_ones_own_on_a_transformers_backbone_is_spared():
    backbone = models.language_model("gpt2").transformer
    model = nn.ModuleDict({"backbone": backbone, "head": nn.Linear(backbone.embed_dim, 48)})
    names = sparsify(model, torch.optim.AdamW(model.parameters()), 0.5, 10).names
    assert names
    assert "head.weight" not in names


def shrinkage_by_the_penalty(optimizer_state=None, **settings):
    """Of a layer before a BatchNorm and of one that is not, in a step whose gradients are zero."""
    model = nn.Sequential(nn.Linear(8, 8), nn.BatchNorm1d(8), nn.Linear(8, 8)).double()
    optimizer = torch.optim.Adam(model.parameters(), 0.01, betas=(0.0, 0.999))
    budget = torchprox.sparsify(model, optimizer, 0.5, 1000, interval=1, **settings)
    if optimizer_state is not None:
        optimizer.load_state_dict(optimizer_state(copy.deepcopy(optimizer.state_dict())))
    for gradient in (1.0, 1.0, 1.0, 0.0):
        before = [model[place].weight.abs().max().item() for place in (0, 2)]
        for param in model.parameters():
            param.grad = torch.full_like(param, gradient)
        optimizer.step()
    return [
        old - model[place].weight.abs().max().item() for old, place in zip(before, (0, 2), strict=True)
    ], budget


def test_a_layer_before_a_normalisation_gets_a_quarter_of_the_penalty():
    full = 4 * 0.01 * 0.001 / 0.5  # four steps' worth of lr · strength
    found, budget = shrinkage_by_the_penalty()
    assert found == pytest.approx([full / 4, full], rel=1e-4)
    assert str(budget).count("before a normalisation") == 1
    assert shrinkage_by_the_penalty(penalty=2.0)[0] == pytest.approx([full / 2, 2 * full], rel=1e-4)
    assert shrinkage_by_the_penalty(penalty=0.0)[0] == [0, 0]


def test_a_run_that_was_saved_under_the_full_penalty_keeps_it():
    def as_released(state):
        header = json.loads(state["param_groups"][0]["sparsify"])
        for key in ("penalty", "normalised_penalty", "round_widths"):
            del header["settings"][key]
        state["param_groups"][0]["sparsify"] = json.dumps(header)
        return state

    (before_normalisation, other), _ = shrinkage_by_the_penalty(as_released)
    assert before_normalisation == pytest.approx(other, rel=1e-4)
