"""What people do with a pretrained model: adapters, a trainer's checkpoints, and ``save_pretrained``."""

import copy
import gc
import pickle

import accelerate
import peft
import pytest
import torch
import transformers
from safetensors.torch import load_file
from torch import nn

import torchprox
from tests import models
from tests.compare import assert_identical, assert_near
from tests.models import fit, images, outputs, tokens


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def adamw(model):
    return torch.optim.AdamW([param for param in model.parameters() if param.requires_grad], 1e-2)


def thinned(model, batch, density=0.5, **settings):
    optimizer = adamw(model)
    torchprox.sparsify(model, optimizer, density, 2, **settings)
    fit(model, optimizer, batch, 2)
    return model.eval()


def shrunk(model, batch, density=0.5):
    return torchprox.shrink(thinned(model, batch, density, structure="units", example=batch()), batch())


def size(model):
    return sum(param.numel() for param in model.parameters())


LORA = {
    "bert": (lambda: models.classifier("bert"), tokens, dict(task_type="SEQ_CLS", target_modules=["query"])),
    "gpt2": (
        lambda: models.language_model("gpt2"),
        tokens,
        dict(target_modules="all-linear", fan_in_fan_out=True),
    ),
    "resnet": (
        models.resnet,
        images,
        dict(target_modules=["conv2", "fc"], exclude_modules=[], lora_dropout=0.1),
    ),
}


def with_lora(name, **more):
    build, batch, settings = LORA[name]
    return peft.get_peft_model(build(), peft.LoraConfig(r=2, **settings, **more)), batch


@pytest.mark.parametrize("goal", [dict(density=0.25), dict(structure="2:4")], ids=str)
@pytest.mark.parametrize("name", LORA)
def test_the_merged_model_has_the_density_and_the_outputs_that_were_trained(name, goal):
    model, batch = with_lora(name)
    optimizer, x = adamw(model), batch()
    budget = torchprox.sparsify(model, optimizer, total_steps=4, **goal)
    weights = [model.get_parameter(name) for name in budget.names]
    fit(model, optimizer, batch, 4)
    expected = outputs(model.eval(), x)
    before = copy.deepcopy(weights)
    merged = model.merge_and_unload()
    assert set(weights) <= set(merged.parameters())
    assert not all(map(torch.equal, weights, before))
    assert torchprox.density(weights) == pytest.approx(goal.get("density", 0.5), abs=1e-3)
    assert_near(outputs(merged, x), expected, 1e-4)


def test_an_adapters_update_counts_in_the_choice():
    model = peft.get_peft_model(
        nn.Sequential(nn.Linear(2, 1)), peft.LoraConfig(r=1, lora_alpha=1, target_modules=["0"])
    )
    layer = model.base_model.model[0]
    layer.base_layer.weight.data = torch.tensor([[1.0, 2.0]])
    layer.lora_A.default.weight.data = torch.tensor([[4.0, 0.0]])
    layer.lora_B.default.weight.data.fill_(1.0)
    optimizer = torch.optim.SGD(model.parameters(), 1e-9)
    torchprox.sparsify(model, optimizer, 0.5, 1)
    model(torch.ones(2)).backward()
    optimizer.step()
    assert model.merge_and_unload()[0].weight.tolist() == [[5.0, 0.0]]


def test_a_lora_run_resumes_from_the_adapter_and_the_optimizer():
    def start():
        torch.manual_seed(0)
        model, _ = with_lora("bert")
        optimizer = adamw(model)
        torchprox.sparsify(model.eval(), optimizer, 0.25, 8)
        return model, optimizer

    x, (model, optimizer), (resumed, second) = tokens(), start(), start()
    fit(model, optimizer, lambda: x, 3)
    peft.set_peft_model_state_dict(resumed, peft.get_peft_model_state_dict(model))
    second.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    for run in ((model, optimizer), (resumed, second)):
        torch.manual_seed(1)
        fit(*run, lambda: x, 5)
    assert_identical(resumed.state_dict(), model.state_dict())


def test_lora_on_a_pruned_model_learns_and_keeps_its_zeros(tmp_path):
    base = models.language_model("llama")
    torchprox.prune(base, [tokens()], 0.3)
    before = base.model.layers[0].self_attn.q_proj.weight.clone()
    model = peft.get_peft_model(base, peft.LoraConfig(r=2))
    optimizer = adamw(model)
    torchprox.sparsify(model, optimizer, keep_zeros=True)
    fit(model, optimizer, tokens, 2)
    with pytest.warns(UserWarning, match="merge_and_unload"):
        model.save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="merge_and_unload"):
        torchprox.prune(model, [tokens()], 0.2)
    after = model.merge_and_unload(safe_merge=True).model.layers[0].self_attn.q_proj.weight
    assert torch.equal(after == 0, before == 0)
    assert not torch.equal(after, before)


def pruned_layers():
    model = nn.Sequential(nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 8))
    torchprox.prune(model, [torch.randn(32, 8)], 0.25)
    return model


def lora(*targets, **settings):
    return peft.LoraConfig(r=2, target_modules=targets or None, **settings)


REFUSED = {
    "DoRA": lambda: lora("0", use_dora=True),
    "pissa": lambda: lora("0", init_lora_weights="pissa"),
    "olora": lambda: lora("0", init_lora_weights="olora"),
    "ParamWrapper": lambda: lora(target_parameters=["0.weight"]),
    "adalora": lambda: peft.AdaLoraConfig(init_r=2, target_r=1, total_step=9, target_modules=["0"]),
    "loha": lambda: peft.LoHaConfig(r=2, target_modules=["0"]),
    "lokr": lambda: peft.LoKrConfig(r=2, target_modules=["0"]),
    "vera": lambda: peft.VeraConfig(r=2, target_modules=["0"]),
}


@pytest.mark.parametrize("name", REFUSED)
def test_an_adapter_that_would_fill_the_zeros_is_refused_by_name(name):
    model = peft.get_peft_model(pruned_layers(), REFUSED[name]())
    with pytest.raises(ValueError, match=name):
        torchprox.sparsify(model, adamw(model), keep_zeros=True)
    with pytest.raises(ValueError, match="merge_and_unload"):
        torchprox.prune(model, [torch.randn(32, 8)], 0.2)


@pytest.mark.parametrize("target", ["0", "2"], ids=["the same layer", "another layer"])
def test_an_adapter_that_is_added_later_is_masked_too(target):
    model = peft.get_peft_model(pruned_layers(), lora("0"))
    optimizer = adamw(model)
    torchprox.sparsify(model, optimizer, keep_zeros=True)
    model.add_adapter("later", lora(target))
    model.set_adapter("later")
    optimizer.add_param_group({"params": adamw(model).param_groups[0]["params"]})
    fit(model, optimizer, lambda: torch.randn(8, 8), 3)
    with pytest.raises(ValueError, match="DoRA"):
        copy.deepcopy(model).add_adapter("refused", lora("0", use_dora=True))
    before = model.get_base_model()[int(target)].weight.clone()
    after = model.merge_and_unload()[int(target)].weight
    assert torch.equal(after == 0, before == 0)
    assert not torch.equal(after, before)


def test_the_masked_update_neither_runs_the_layer_again_nor_swaps_its_weight():
    base, seen = pruned_layers(), []
    weight = base[0].weight
    base[0].register_forward_hook(lambda layer, *_: seen.append(layer.weight is weight))
    model = peft.get_peft_model(base, lora("0"))
    torchprox.sparsify(model, adamw(model), keep_zeros=True)
    model(torch.randn(8))
    assert seen == [True]


def test_keep_zeros_with_none_to_keep_warns_and_leaves_no_hook_behind():
    model = nn.Linear(4, 4)
    with pytest.warns(UserWarning, match="no zeros to keep"):
        torchprox.sparsify(model, adamw(model), keep_zeros=True)
    gc.collect()
    assert not model._load_state_dict_post_hooks


def test_keep_zeros_lets_a_layer_that_starts_at_zero_learn():
    model = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4))
    model[0].weight.data[0], model[1].weight.data[:] = 0, 0
    optimizer = adamw(model)
    torchprox.sparsify(model, optimizer, keep_zeros=True)
    fit(model, optimizer, lambda: torch.randn(8, 4), 2)
    assert [torchprox.density(layer.weight) for layer in model] == [0.75, 1.0]


@pytest.mark.filterwarnings("error")
def test_loading_weights_from_the_ramp_after_its_end_warns():
    model = nn.Linear(8, 8)
    optimizer, early = adamw(model), copy.deepcopy(model.state_dict())
    torchprox.sparsify(model, optimizer, 0.25, 4)
    model.load_state_dict(early)
    fit(model, optimizer, lambda: torch.randn(8, 8), 4)
    model.load_state_dict(model.state_dict())
    assert b"torchprox" not in pickle.dumps(model)
    copy.deepcopy(model).load_state_dict(early)
    with pytest.warns(UserWarning, match=r"density of 100.0%, where sparsify had reached 25.0%"):
        model.load_state_dict(early)


def vit():
    return transformers.ViTModel(transformers.ViTConfig(**models.SIZES, image_size=32, patch_size=16))


@pytest.mark.parametrize("packed", [False, True])
def test_save_pretrained_names_load_into_which_reads_its_file(packed, tmp_path):
    small, x = shrunk(vit(), images), images()
    if packed:
        small = torchprox.to_sparse(thinned(small, images, 0.2), packed=True)
    with pytest.warns(UserWarning, match="load_into"):
        copy.deepcopy(small).save_pretrained(tmp_path)
    loaded = torchprox.load_into(vit(), load_file(tmp_path / "model.safetensors")).eval()
    assert_near(outputs(loaded, x), outputs(small, x), 1e-5)
    assert (b"torchprox" in pickle.dumps(small)) == packed


@pytest.mark.parametrize(("dtype", "shard"), [(torch.float32, "1GB"), (torch.bfloat16, "9KB")], ids=str)
def test_load_pretrained_gives_back_a_model_that_generates(dtype, shard, tmp_path):
    model, x = models.t5(), tokens()
    model.config.decoder_start_token_id = model.generation_config.decoder_start_token_id = 0
    model.generation_config.max_new_tokens = 3
    torchprox.prune(model, [{"input_ids": x, "labels": x}] * 3, 0.3, exclude="*.wi")
    sparse = torchprox.to_sparse(model.to(dtype), packed=True)
    with pytest.warns(UserWarning, match="load_pretrained"):
        sparse.save_pretrained(tmp_path, max_shard_size=shard)
    loaded = torchprox.load_pretrained(tmp_path)
    assert (loaded.training, loaded.dtype, loaded.generation_config.max_new_tokens) == (False, dtype, 3)
    assert_identical(loaded.state_dict(), sparse.state_dict())
    assert torch.equal(loaded.generate(x), sparse.generate(x))
    with pytest.raises(FileNotFoundError, match=r"config\.json"):
        torchprox.load_pretrained(tmp_path / "missing")
    max(tmp_path.glob("model.safetensors*")).write_text("{")
    with pytest.raises(ValueError, match="is damaged"):
        torchprox.load_pretrained(tmp_path)


def test_what_cannot_be_saved_or_loaded_names_the_remedy(tmp_path):
    class Quantised(torch.Tensor):
        def dequantize(self): ...

    with pytest.raises(ValueError, match="packed=True"):
        torchprox.to_sparse(thinned(vit(), images, 0.2)).save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="quantise again after"):
        torchprox.load_into(nn.Linear(2, 2), {"weight": torch.eye(2).as_subclass(Quantised)})
    quantised = nn.Linear(2, 2)
    quantised.weight = nn.Parameter(torch.eye(2).as_subclass(Quantised))
    with pytest.raises(ValueError, match="quantise again after"):
        torchprox.load_into(quantised, nn.Linear(2, 2).state_dict())


@pytest.mark.parametrize("attention", ["sdpa", "eager"])
def test_heads_that_share_a_position_table_go_from_all_layers(attention):
    def build():
        sizes = dict(vocab_size=48, d_model=32, d_kv=8, d_ff=64, num_layers=3, num_heads=4)
        return transformers.T5Model(transformers.T5Config(**sizes, attn_implementation=attention))

    def batch():
        return {"input_ids": tokens(), "decoder_input_ids": tokens()[:, :5]}

    model, x = build(), batch()
    small = shrunk(model, batch, 0.3)
    queries = [param for name, param in small.named_parameters() if name.endswith("Attention.q.weight")]
    assert all(len(weight) < 32 and weight.any(1).all() for weight in queries)
    assert_near(outputs(torchprox.load_into(build(), small.state_dict()).eval(), x), outputs(model, x), 1e-4)


def test_mixed_precision_training_does_not_hinder_shrink(fresh_accelerate):
    model = thinned(
        models.classifier("bert", hidden_size=128, intermediate_size=512),
        tokens,
        structure="units",
        example=tokens(),
    )
    expected = size(torchprox.shrink(model, tokens()))
    prepared = accelerate.Accelerator(mixed_precision="bf16", cpu=True).prepare(model)
    assert size(torchprox.shrink(prepared, tokens())) == expected < size(model)
    assert "forward" in vars(prepared)


def test_convolutions_are_left_with_round_widths():
    def build():
        return nn.Sequential(
            nn.Conv2d(3, 40, 1), nn.ReLU(), nn.Conv2d(40, 128, 3), nn.ReLU(), nn.Conv2d(128, 5, 1)
        )

    small = shrunk(build(), images, 0.3)
    assert (small[0].out_channels % 4, small[2].out_channels % 8) == (0, 0)
    assert 0.25 < size(small) / size(build()) <= 0.305
    model, x = build(), images()
    model[2].weight.data[29:] = 0
    assert torchprox.shrink(model, x, round_widths=False)[2].out_channels == 29
    assert torchprox.shrink(model, x)[2].out_channels == 32
    assert_near(torchprox.shrink(model, x)(x), model(x), 1e-5)


def test_a_units_budget_that_reaches_little_says_so():
    fixed = nn.Linear(64, 64), nn.LayerNorm(64)
    model = nn.Sequential(*fixed, nn.Linear(64, 4), nn.ReLU(), nn.Linear(4, 2))
    with pytest.warns(UserWarning, match="only 6% of"):
        torchprox.sparsify(model, adamw(model), 0.5, 2, structure="units", example=torch.randn(2, 64))
