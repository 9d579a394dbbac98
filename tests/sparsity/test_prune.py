"""One-shot pruning. Expected values come from least squares, exhaustive search, and the layers themselves."""

import copy
import itertools
import re
import threading
from collections import Counter

import pytest
import torch
import torch.nn.functional as F
import transformers
from torch import nn
from torch.nn.utils import parametrizations

import torchprox
from tests import models
from tests.compare import assert_identical, assert_near
from torchprox.sparsity.oneshot.padding import Padding
from torchprox.sparsity.oneshot.products import Watcher
from torchprox.sparsity.units import module_state

pytestmark = pytest.mark.filterwarnings("ignore:.*fewer rows than")
MODELS = models.MODELS | models.OTHER_MODELS


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def correlated(rows, width):
    return torch.randn(rows, 6) @ torch.randn(6, width) + 0.5 * torch.randn(rows, width)


def stack(depth=3):
    return nn.Sequential(*(part for _ in range(depth) for part in (nn.Linear(24, 24), nn.GELU())))


def by_magnitude(model, density):
    model = copy.deepcopy(model)
    for weight in (param.data for param in model.parameters() if param.dim() > 1):
        weight *= weight.abs() > weight.abs().float().quantile(1 - density)
    return model


@torch.no_grad()
def distance(model, dense, x):
    return float((model.eval()(x).float() - dense.eval()(x).float()).norm())


def least_error(x, y, columns):
    """Of a fit with an intercept."""
    design = F.pad(x[:, columns], (0, 1), value=1.0)
    return float((design @ torch.linalg.lstsq(design, y).solution - y).square().sum())


def test_it_comes_near_the_best_of_all_supports():
    found = best = 0.0
    for _ in range(10):
        layer, x = nn.Linear(10, 1).double(), correlated(300, 10).double() + 3
        y = layer(x).detach()
        torchprox.prune(layer, x.split(100), 0.4)
        error = (layer(x) - y).detach().square().sum().item()
        assert error == pytest.approx(least_error(x, y, layer.weight[0] != 0), rel=0.02)
        found += error
        best += min(least_error(x, y, list(columns)) for columns in itertools.combinations(range(10), 4))
    assert found < 1.5 * best


def test_the_reported_error_is_that_of_the_outputs():
    layer, x = nn.Linear(24, 8, bias=False), correlated(200, 24) + 1
    y = layer(x).detach()
    report = torchprox.prune(layer, x.split(64), 0.25)
    assert report.errors["weight"] == pytest.approx(((layer(x) - y).norm() / y.norm()).item(), rel=1e-3)
    assert "on 200 rows" in str(report)


def test_the_units_of_the_features_do_not_matter():
    plain, x, units = (
        nn.Linear(24, 8).double(),
        correlated(200, 24).double(),
        torch.logspace(-4, 4, 24).double(),
    )
    scaled = copy.deepcopy(plain)
    scaled.weight.data /= units
    torchprox.prune(plain, [x], 0.3)
    torchprox.prune(scaled, [x * units], 0.3)
    assert_near(scaled.weight * units, plain.weight, 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_a_network_stays_far_closer_than_by_magnitude(dtype, device):
    dense, (x, new) = stack().to(device, dtype), correlated(1024, 24).to(dtype).split(512)
    report = torchprox.prune(model := copy.deepcopy(dense), iter(x.split(128)), 0.25)
    assert torchprox.density(map(model.get_parameter, report.names)) == pytest.approx(0.25, abs=0.002)
    assert distance(model, dense, new.to(device)) < 0.5 * distance(
        by_magnitude(dense, 0.25), dense, new.to(device)
    )


def test_dead_rare_and_repeated_inputs_with_fewer_rows_than_features():
    dense, x = nn.Linear(64, 16), torch.randn(6, 64)
    x[:, :8], x[:, 8:16], x[0, 0] = 0, x[:, 16:24], 1e-6
    with pytest.warns(UserWarning, match="fewer rows than they have inputs"):
        torchprox.prune(layer := copy.deepcopy(dense), [x], 0.9)
    assert layer.weight.abs().max() < 2 * dense.weight.abs().max()
    assert distance(layer, dense, x) < 0.1 * distance(by_magnitude(dense, 0.9), dense, x)


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (nn.Conv1d(4, 6, 4, padding="same", dilation=3), (2, 4, 15)),
        (nn.Conv1d(4, 6, 3, padding=1, padding_mode="circular"), (4, 9)),
        (nn.Conv2d(4, 6, (3, 2), (2, 1), (1, 2), groups=2), (2, 4, 7, 6)),
        (nn.Conv2d(4, 8, 3, groups=4, padding="valid"), (2, 4, 7, 6)),
        (nn.Conv3d(2, 3, 2, dilation=(1, 2, 1)), (2, 2, 4, 5, 3)),
        (nn.ConvTranspose1d(4, 3, 2, 3, padding=2), (2, 4, 6)),
        (nn.ConvTranspose2d(4, 3, 3, 2, 1, output_padding=1, dilation=(2, 1)), (2, 4, 5, 4)),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:Using padding='same'")
@torch.no_grad()
def test_a_convolutions_rows_times_its_matrix_are_its_outputs(layer, shape):
    products = []
    with Watcher([layer.weight], products.append):
        y = layer(torch.randn(shape))
    ((_, rows, _),) = products[0].rows(None, Padding())
    found = (rows @ products[0].grouped(layer.weight).flatten(2).mT).transpose(0, 1).flatten(1) + layer.bias
    assert_near(found, y.movedim(1 - layer.weight.dim(), -1).flatten(0, -2), 1e-5)


@pytest.mark.parametrize("name", ["regnet", "mobilenet_v2", "convnext", "llama", "gpt2", "bert", "t5"])
def test_real_architectures_are_refitted_and_otherwise_left_as_they_were(name):
    build, batch = MODELS[name]
    model = build()
    next(model.parameters()).requires_grad_(False)
    buffers, threads, batches = (
        copy.deepcopy(list(model.buffers())),
        threading.active_count(),
        [batch(), batch()],
    )
    report = torchprox.prune(model, batches, 0.5)
    assert report.errors.keys() == set(report.names)
    assert torchprox.density(map(model.get_parameter, report.names)) == pytest.approx(0.5, abs=0.002)
    assert_identical(list(model.buffers()), buffers)
    assert all(module.training for module in model.modules())
    assert not next(model.parameters()).requires_grad
    assert threading.active_count() <= threads + 1  # tqdm's


def test_torchs_attention_is_refitted_inside():
    dense, x = nn.TransformerEncoderLayer(24, 4, 48, batch_first=True), correlated(640, 24).view(80, 8, 24)
    report = torchprox.prune(model := copy.deepcopy(dense), x.split(20), structure="2:4")
    assert len(report.errors) == 4
    assert (model.self_attn.in_proj_weight.view(-1, 4).count_nonzero(1) == 2).all()
    assert distance(model, dense, x) < 0.5 * distance(by_magnitude(dense, 0.5), dense, x)


def test_a_pattern_follows_the_inputs():
    model, convolution = models.language_model("gpt2"), nn.Conv2d(8, 4, 3)
    report = torchprox.prune(model, [models.tokens()], structure="2:4")
    torchprox.prune(convolution, [torch.randn(4, 8, 6, 6)], structure="2:4")
    for weight in [
        *(model.get_parameter(name).T for name in report.names),
        convolution.weight.movedim(1, -1),
    ]:
        assert (weight.reshape(-1, 4).count_nonzero(1) == 2).all()
    assert report.spared.keys() == {"transformer.wte.weight", "transformer.wpe.weight"}


@pytest.mark.parametrize("name", ["gpt2", "bert", "t5"])
def test_what_stands_in_the_padding_does_not_matter(name):
    first = MODELS[name][0]()
    second, ids = copy.deepcopy(first), torch.randint(3, 48, (16, 12))
    mask = torch.arange(12) < torch.randint(3, 12, (16, 1))
    for model, filler in ((first, 0), (second, 7)):
        batch = {"input_ids": ids.where(mask, filler), "attention_mask": mask.long()}
        if name == "t5":
            batch |= {
                "decoder_input_ids": ids.where(mask, filler)[:, :9],
                "decoder_attention_mask": mask[:, :9],
            }
        report = torchprox.prune(model, [batch], 0.4)
    assert f"on {int(mask.sum())} rows" in str(report)
    assert_near(list(first.parameters()), list(second.parameters()), 1e-5)


def test_padded_sound_and_a_mask_of_the_users_own():
    mask = torch.arange(400) < torch.tensor([[400], [200]])
    with pytest.warns(UserWarning, match="pos_conv_embed|changes the real rows too"):
        report = torchprox.prune(
            models.wav2vec2(), [{"input_values": torch.randn(2, 400), "attention_mask": mask}], 0.5
        )
    assert "on 74 rows" in str(report)  # of 2 × 49 frames
    x = F.pad(torch.randn(4, 5, 8), (0, 0, 0, 3))
    assert "on 20 rows" in str(torchprox.prune(nn.Linear(8, 8), [x], 0.5, token_mask=lambda x: x.any(-1)))


def test_each_layer_is_fitted_on_what_the_pruned_ones_give_it_and_runs_twice_a_batch():
    model, batches, calls = stack(6), correlated(256, 24).split(64), Counter()
    one_by_one = copy.deepcopy(model)
    for layer in model:
        layer.register_forward_hook(lambda layer, *_: calls.update([layer]))
    torchprox.prune(model, batches, 0.5)
    assert max(calls.values()) == 2 * len(batches) + 1
    for place in range(0, 12, 2):
        torchprox.prune(one_by_one[place], [one_by_one[:place](x).detach() for x in batches], 0.5)
    assert_near(list(model.parameters()), list(one_by_one.parameters()), 1e-6)


class Remembering(nn.Module):
    """Keeps its input in an attribute, runs one layer twice, and routes whole batches."""

    def __init__(self):
        super().__init__()
        self.twice, self.left, self.right, self.last = (nn.Linear(8, 8) for _ in range(4))

    def forward(self, x):
        self.input = x
        hidden = self.twice(self.twice(x).tanh())
        hidden = self.left(hidden) if len(x) % 2 else self.right(hidden)
        return self.last(hidden + self.input)


def test_state_in_the_model_shared_layers_and_routing():
    report = torchprox.prune(Remembering(), [torch.randn(rows, 8) for rows in (10, 21, 30)], 0.5)
    rows = [line.split()[-2] for line in str(report).splitlines()[1:5]]
    assert rows == ["122", "21", "40", "61"]


def test_a_weight_with_two_biases_leaves_both_and_one_used_both_ways_is_cut_by_magnitude():
    class Tied(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.second, self.coder = nn.Linear(8, 8), nn.Linear(8, 8), nn.Linear(8, 4)
            self.second.weight = self.first.weight

        def forward(self, x):
            return self.coder(self.second(self.first(x))) @ self.coder.weight

    model = Tied()
    biases = copy.deepcopy([model.first.bias, model.second.bias])
    with pytest.warns(UserWarning, match="coder.weight"):
        report = torchprox.prune(model, [torch.randn(32, 8) + 1], 0.5)
    assert list(report.errors) == ["first.weight"]
    assert_identical([model.first.bias, model.second.bias], biases)


def test_zeros_stay_and_excluded_layers_are_untouched():
    model, batches = stack(), correlated(256, 24).split(128)
    last = copy.deepcopy(model[4].state_dict())
    torchprox.prune(model, batches, 0.6, exclude="4")
    zeros = model[2].weight == 0
    for goal in (dict(density=0.8), dict(structure="2:4"), dict(density=0.1)):
        torchprox.prune(model, batches, exclude="4", **goal)
        assert not model[2].weight[zeros].any()
    assert_identical(model[4].state_dict(), last)


def test_unseen_layers_are_cut_by_magnitude_and_named():
    model = nn.Sequential(parametrizations.weight_norm(nn.Linear(8, 8)), nn.LSTM(8, 8))
    expected = by_magnitude(model[1], 0.25).weight_hh_l0
    with pytest.warns(UserWarning, match="3 of the 3 layers by magnitude"):
        report = torchprox.prune(model, [torch.randn(5, 8)], 0.25)
    assert_identical(model[1].weight_hh_l0, expected)
    assert model[0].weight.isfinite().all()
    assert "cut by magnitude" in str(report)


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_a_failure_leaves_whole_layers_and_says_how_far_it_got(error):
    model, threads = stack(), threading.active_count()
    last = copy.deepcopy(model[4].state_dict())

    def fail(*_):
        if not model[2].weight.all():
            raise error

    model[3].register_forward_hook(fail)
    with pytest.raises(error, match="finished 2 of 3 layers"):
        torchprox.prune(model, torch.randn(4, 16, 24), 0.5)
    assert torchprox.density(model[2].weight) == 0.5
    assert_identical(model[4].state_dict(), last)
    assert model.training
    assert threading.active_count() <= threads + 1


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu", torch.bfloat16)])
def test_the_callers_modes_hold_in_every_pass(mode):
    model, seen = stack(), set()
    model[1].register_forward_hook(lambda _, x, y: seen.add((y.dtype, y.is_inference())))
    with mode():
        model(torch.randn(2, 24))
        torchprox.prune(model, torch.randn(4, 16, 24), 0.5)
    assert len(seen) == 1
    assert torchprox.density(model[4].weight) == 0.5


def test_no_keys_and_values_are_kept():
    model, caches = models.language_model("llama"), []
    model.model.register_forward_hook(lambda _, x, output: caches.append(output.past_key_values))
    torchprox.prune(model, [transformers.BatchEncoding({"input_ids": models.tokens()})], 0.5)
    assert set(caches) == {None}
    assert model.config.use_cache


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(batches=[]), "empty"),
        (dict(batches={"input": torch.ones(2, 24)}), r"pass \[batch\]"),
        (dict(batches=[torch.ones(2, 24), torch.full((2, 24), torch.nan)]), "batch 1 holds a NaN"),
        (dict(batches=[torch.full((2, 24), torch.inf)]), "0.weight or its inputs"),
        (dict(batches=[(torch.ones(2, 24), torch.ones(2))]), "inputs alone"),
        (dict(batches=itertools.repeat(torch.ones(2, 24))), "at most 4,096"),
        (dict(density=None), "needs a density"),
        (dict(density=30), "density"),
        (dict(density=1e-4), "empty a layer"),
        (dict(structure="units"), "with sparsify"),
        (dict(exclude="*"), "no weight to cover"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(arguments, message):
    before = copy.deepcopy((model := stack()).state_dict())
    with pytest.raises((ValueError, TypeError, FloatingPointError), match=message):
        torchprox.prune(model, **dict(batches=[torch.ones(2, 24)], density=0.5) | arguments)
    assert_identical(model.state_dict(), before)


# ---- which rows are real


class Routed(nn.Module):
    """Attention under a mask of any name and sense, and then an expert for each token."""

    def __init__(self, name, is_real):
        super().__init__()
        self.name, self.is_real = name, is_real
        self.table, self.key = nn.Embedding(48, 8), nn.Linear(8, 8)
        self.experts = nn.ModuleList(nn.Linear(8, 8) for _ in range(2))

    def forward(self, ids, **masks):
        x = self.table(ids)
        real = self.is_real(masks[self.name]).view(len(ids), 1, -1)
        tokens = (x + F.scaled_dot_product_attention(x, self.key(x), x, real)).flatten(0, 1)
        result = torch.zeros_like(tokens)
        for number, expert in enumerate(self.experts):
            chosen = tokens[:, :2].argmax(1) == number
            result[chosen] = expert(tokens[chosen])
        return result


def rows_used(report):
    return [int(count.replace(",", "")) for count in re.findall(r"on ([\d,]+) rows", str(report))]


MASKS = {
    "attention_mask": (lambda real: real.long(), lambda mask: mask == 1),
    "src_key_padding_mask": (lambda real: ~real, lambda mask: ~mask),
    "padding_mask": (lambda real: real.float(), lambda mask: mask == 1),
    "valid": (lambda real: real.long(), lambda mask: mask == 1),
    "is_pad": (lambda real: ~real, lambda mask: ~mask),
    "mask": (lambda real: torch.where(real, 0.0, -torch.inf)[:, None, None], lambda mask: mask == 0),
}


@pytest.mark.parametrize("name", MASKS)
@pytest.mark.filterwarnings("error:prune")
def test_a_mask_of_any_name_is_followed_through_routing(name):
    make, is_real = MASKS[name]
    real = torch.arange(12) < torch.randint(3, 12, (16, 1))
    ids = torch.randint(48, (16, 12))
    first = Routed(name, is_real).double()
    second = copy.deepcopy(first)
    for model, filler in ((first, 0), (second, 7)):
        report = torchprox.prune(model, [{"ids": ids.where(real, filler), name: make(real)}], 0.5)
    key, *experts = rows_used(report)
    assert key == sum(experts) == real.sum()
    assert f"{(~real).sum()} left out" in str(report)
    assert_near(list(first.parameters()), list(second.parameters()), 1e-9)


def test_a_mask_whose_sense_cannot_be_told_is_named():
    real = torch.arange(12) < torch.randint(3, 12, (16, 1))
    batch = {"ids": torch.randint(48, (16, 12)), "mask": real}
    with pytest.warns(UserWarning, match="mask looks like a mask.*token_mask="):
        torchprox.prune(Routed("mask", lambda mask: mask), [batch], 0.5)


def test_a_source_and_a_target_of_one_length_keep_their_own_masks():
    ids = torch.randint(3, 48, (8, 12))
    real = torch.arange(12) < torch.randint(6, 12, (8, 1))
    for target, count in [
        ({"labels": ids.where(torch.arange(12) < 3, -100)}, 24),
        ({"decoder_input_ids": ids}, 96),
        ({"labels": ids, "decoder_attention_mask": (torch.arange(12) < 3).expand(8, 12).long()}, 24),
    ]:
        model = models.t5()
        model.config.decoder_start_token_id = 0
        report = torchprox.prune(model, [{"input_ids": ids, "attention_mask": real.long(), **target}], 0.5)
        source = int(real.sum())
        assert rows_used(report) == [source] * 6 + [count] * 5 + [source] * 2 + [count] * 3


def test_torchs_transformer_with_its_sequence_first_and_a_square_causal_mask():
    model, x = nn.Transformer(8, 2, 1, 1, 8), torch.randn(6, 4, 8)
    is_pad = torch.arange(6) >= torch.tensor([[6], [4], [2], [3]])
    causal = nn.Transformer.generate_square_subsequent_mask(4)
    batch = dict(
        src=x, tgt=x[:4], tgt_mask=causal, src_key_padding_mask=is_pad, memory_key_padding_mask=is_pad
    )
    assert rows_used(torchprox.prune(model, [batch], 0.5)) == [15] * 4 + [16, 16, 15, 16, 16, 16]


# ---- state between calls


class Keeping(nn.Module):
    """Keeps an activation for later, in a place of the test's choosing."""

    def __init__(self, place):
        super().__init__()
        self.first, self.second, self.last = (nn.Linear(8, 8) for _ in range(3))
        self.kept = {"stack": []}
        self.place = place

    def forward(self, x):
        self.place(self).append(hidden := self.first(x))
        return self.last(self.second(hidden.tanh()) + self.place(self).pop())


@pytest.mark.filterwarnings("error:prune")
def test_batches_do_not_share_what_a_model_keeps_in_a_container():
    x, whole = torch.randn(256, 8), Keeping(lambda model: model.kept["stack"])
    parts = copy.deepcopy(whole)
    torchprox.prune(whole, [x], 0.5)
    torchprox.prune(parts, x.split(64), 0.5)
    assert_near(list(parts.parameters()), list(whole.parameters()), 1e-4)
    assert parts.kept == {"stack": []}


def test_state_outside_the_model_is_caught_by_the_last_check():
    outside = []
    with pytest.warns(UserWarning, match="disturbed each other"):
        torchprox.prune(Keeping(lambda _: outside), torch.randn(4, 64, 8), 0.5)


def test_a_layer_that_repeats_only_in_a_later_batch():
    class Unrolled(nn.Linear):
        def forward(self, x, steps):
            return x if steps == 0 else self.forward(super().forward(x).tanh(), steps - 1)

    assert rows_used(
        torchprox.prune(Unrolled(8, 8), [(torch.randn(10, 8), steps) for steps in (1, 4)], 0.5)
    ) == [50]


def test_the_modules_that_are_looked_at_grow_linearly_with_the_depth(monkeypatch):
    looks, contents = [], module_state._contents
    monkeypatch.setattr(module_state, "_contents", lambda each: looks.append(1) or contents(each))

    def work(depth):
        looks.clear()
        torchprox.prune(stack(depth), torch.randn(4, 32, 24), 0.5)
        return len(looks)

    assert work(20) < 11 * work(2)


def test_float8_weights_are_refused():
    with pytest.raises(ValueError, match="quantised"):
        torchprox.prune(nn.Linear(8, 8).to(torch.float8_e4m3fn), [torch.randn(9, 8)], 0.5)
