import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune

import torchprox
from tests import models
from torchprox import layers
from torchprox.prox import L1, NM


def by_name(model):
    return {role.name: role for role in layers.roles(model).values()}


def test_a_classifier_with_as_many_classes_as_token_types_is_no_language_head():
    roles = by_name(models.classifier("bert", num_labels=2, type_vocab_size=2))
    assert roles["classifier.weight"].kind == "weight"
    assert {role.kind for name, role in roles.items() if "embeddings.weight" in name} == {"table"}


def test_a_language_head_is_known_by_its_size():
    kinds = {name: role.kind for name, role in by_name(models.Tagger()).items() if "bias" not in name}
    assert [name for name, kind in kinds.items() if kind != "weight"] == ["table.weight", "out.weight"]


EXPERTS = dict(num_key_value_heads=2, head_dim=8, num_experts_per_tok=1, intermediate_size=24, pad_token_id=0)


@pytest.mark.parametrize(
    ("kind", "settings", "input_dim"),
    [
        ("qwen3_moe", dict(num_experts=3, moe_intermediate_size=24), 2),
        ("gpt_oss", dict(num_local_experts=3), 1),
        ("llama4_text", dict(num_local_experts=3, intermediate_size_mlp=24), 1),
    ],
)
def test_two_of_four_follows_the_inputs_of_stacked_experts(kind, settings, input_dim):
    model = models.language_model(kind, **EXPERTS, **settings)
    optimizer = torch.optim.AdamW(model.parameters())
    torchprox.sparsify(model, optimizer, total_steps=2, structure="2:4")
    models.fit(model, optimizer, models.tokens, 2)
    stacks = [p for name, p in model.named_parameters() if p.dim() == 3 and "bias" not in name]
    assert [stack.shape[input_dim] for stack in stacks[:2]] == [32, 24]
    assert all(((stack != 0).movedim(input_dim, -1).reshape(-1, 4).sum(1) == 2).all() for stack in stacks)


def test_experts_whose_axes_cannot_be_told_are_named():
    class Experts(nn.Module):
        def __init__(self):
            super().__init__()
            self.w = nn.Parameter(torch.ones(2, 4, 4))

    model = nn.Sequential(Experts())
    with pytest.raises(ValueError, match=r"0\.w holds"):
        torchprox.sparsify(model, torch.optim.SGD(model.parameters()), total_steps=2, structure="2:4")
    with pytest.raises(ValueError, match=r"0\.w: cannot tell"):
        torchprox.ProxSGD(torchprox.param_groups(model, NM(2, 4)))


def test_the_operator_keeps_its_axis_in_a_copy_of_the_optimizer():
    layer = nn.ConvTranspose1d(8, 6, 3)
    layer, optimizer = copy.deepcopy((layer, torchprox.ProxSGD(torchprox.param_groups(layer, NM(1, 4)))))
    models.fit(layer, optimizer, lambda: torch.randn(2, 8, 5), 1)
    assert ((layer.weight != 0).movedim(0, -1).reshape(-1, 4).sum(1) == 1).all()
    assert torchprox.regularizer_value(optimizer) == 0


def test_a_layer_that_an_operator_cannot_take_is_named():
    with pytest.raises(ValueError, match=r"stem\.0\.weight.*exclude"):
        torchprox.ProxAdamW(torchprox.param_groups(models.regnet(), NM(2, 4)))


def test_a_penalty_on_a_normalised_direction_draws_a_warning():
    with pytest.warns(UserWarning, match="pos_conv_embed.*weight normalisation"):
        torchprox.param_groups(models.wav2vec2(), L1(0.1))


def test_density_is_that_of_the_weights_as_they_are_used():
    pruned = prune.ln_structured(nn.Conv2d(2, 4, 1, bias=False), "weight", 0.75, n=2, dim=0)
    assert torchprox.layer_density(pruned) == {"weight_orig": 0.25}
    normalised = parametrizations.spectral_norm(nn.Linear(20, 20, bias=False))
    normalised.parametrizations.weight.original.data[:5] = 0
    before = copy.deepcopy(normalised.state_dict())
    assert torchprox.density(normalised) == 0.75
    torch.testing.assert_close(normalised.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("block", ["writer", "composer", "pos", "prototype"])
def test_what_a_block_is_called_does_not_decide_a_role(block):
    roles = by_name(nn.ModuleDict({block: models.Tagger()}))
    assert roles[f"{block}.out.weight"].kind == "table"
