import copy
import io
import pickle

import pytest
import safetensors.torch
import torch
from torch import nn
from torchvision.models import SwinTransformer

import torchprox
from tests import models
from tests.compare import assert_identical, assert_near
from tests.test_package import STORED
from torchprox.sparsity.export import SparseLinear


@torch.no_grad()
def scattered(model):
    torch.manual_seed(0)
    for weight in (param for param in model.parameters() if param.dim() == 2):
        weight *= torch.rand(weight.shape) < 0.2
    return model.eval()


def mlp():
    return nn.Sequential(nn.Linear(12, 30), nn.GELU(), nn.Linear(30, 20, bias=False), nn.Linear(20, 4))


BUILDERS = {
    "t5": models.MODELS["t5"],
    "gpt2": (lambda: models.language_model("gpt2", n_positions=8), models.tokens),
    "swin": (lambda: SwinTransformer([4, 4], 8, [2], [2], [4, 4], num_classes=5), models.images),
}


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.parametrize("packed", [False, True])
def test_real_models_convert_and_load_into_fresh_ones(name, packed):
    build, batch = BUILDERS[name]
    model, x = scattered(build()), batch()
    sparse = torchprox.to_sparse(model, packed=packed)
    state = {key: tensor.clone() for key, tensor in sparse.state_dict().items()}
    loaded = torchprox.load_into(
        build(), safetensors.torch.load(safetensors.torch.save(state)) if packed else state
    )
    for each in (sparse, loaded.eval(), copy.deepcopy(sparse), pickle.loads(pickle.dumps(sparse))):
        assert sum(isinstance(module, SparseLinear) for module in each.modules()) >= 4
        assert_near(models.outputs(each, x), models.outputs(model, x), 1e-5)
        assert torchprox.layer_density(each) == torchprox.layer_density(model)


def test_a_loaded_sparse_model_has_the_dense_ones_gradients_on_its_support():
    model, x = scattered(mlp()), torch.randn(1, 12)
    loaded = torchprox.load_into(mlp(), torchprox.to_sparse(model).state_dict())
    for each in (model, loaded):
        each(x).square().sum().backward()
    assert_near(loaded[0].weight_values.grad, model[0].weight.grad[model[0].weight != 0], 1e-6)
    torch.optim.SGD(loaded.parameters(), 0.1).step()
    with torch.no_grad():
        assert_near(loaded(x), loaded(x.repeat(2, 1))[:1], 1e-6)


@pytest.mark.parametrize("shape", [(12,), (0, 12), (1, 1, 12), (2, 3, 12)], ids=str)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64], ids=str)
def test_any_batch_in_any_precision(shape, dtype):
    model, x = scattered(mlp()), torch.randn(shape).to(dtype)
    sparse = torchprox.to_sparse(model)
    sparse(torch.randn(12))  # which caches a matrix in float32
    y = sparse.to(dtype)(x)
    assert y.is_contiguous()
    assert_near(y, model.to(dtype)(x), 8 * torch.finfo(dtype).eps)


def test_autocast_hooks_and_a_wrong_width():
    model, x = scattered(mlp()), torch.randn(5, 12)
    model[0].register_forward_pre_hook(lambda _, inputs: 2 * inputs[0])
    sparse = torchprox.to_sparse(model)
    with torch.autocast("cpu", torch.bfloat16):
        assert_near(sparse(x), model(x), 0.02)
    with pytest.raises(RuntimeError, match="12 input features"):
        sparse(torch.randn(5, 24))


def test_either_form_loads_with_another_support_and_damage_is_named():
    source, x = scattered(mlp()), torch.randn(5, 12)
    target = torchprox.to_sparse(mlp(), max_density=1.0)
    for packed in (False, True):
        state = torchprox.to_sparse(source, packed=packed).state_dict()
        target.load_state_dict(state)
        assert_near(target(x), source(x), 1e-6)
    for key, message in [("0.weight_mask", "damaged"), ("0.weight_header", "upgrade")]:
        with pytest.raises(ValueError, match=message):
            torchprox.load_into(mlp(), {**state, key: state[key] + 99})


def test_export_keeps_the_batch_size_open():
    model, file = scattered(mlp()), io.BytesIO()
    shapes = [{0: torch.export.Dim("batch")}]
    sparse, x = torchprox.to_sparse(model, packed=True), torch.randn(7, 12)
    torch.export.save(torch.export.export(sparse, (x[:3],), dynamic_shapes=shapes), file)
    assert_near(torch.export.load(io.BytesIO(file.getvalue())).module()(x), model(x), 1e-6)


def test_onnx():
    from onnx.reference import ReferenceEvaluator

    model, x = scattered(mlp()), torch.randn(3, 12)
    model[0].weight.data[[0, 3, -1]] = 0
    program = torch.onnx.export(torchprox.to_sparse(model, packed=True), (x,), input_names=["x"], dynamo=True)
    assert_near(
        torch.tensor(ReferenceEvaluator(program.model_proto).run(None, {"x": x.numpy()})[0]), model(x), 1e-6
    )
    if torch.__version__ >= "2.8":  # an older exporter does not let a layer know that it is exporting
        assert "Loop" not in {node.op_type for node in program.model_proto.graph.node}


def test_stored_sparse_models_open():
    """The files hold a pickled layer of the first release, and packed state dicts, of twice the identity."""
    pickled = torch.load(STORED / "sparse-layer-release1.pt", weights_only=False)
    packed = torchprox.load_into(nn.Linear(3, 3), torch.load(STORED / "packed-format1.pt"))
    as_bits = torchprox.load_into(
        nn.Linear(3, 3), safetensors.torch.load_file(STORED / "packed-format2.safetensors")
    )
    for layer in (pickled, packed, as_bits):
        assert_identical(layer(torch.arange(3.0)).detach(), torch.tensor([1.0, 3.0, 5.0]))


@pytest.mark.parametrize(("kind", "converted"), [("mamba", "in_proj"), ("falcon", "dense_h_to_4h")])
def test_subclasses_are_converted_and_weights_that_a_parent_multiplies_by_are_not(kind, converted):
    model, batch = scattered(models.language_model(kind)), models.tokens()
    sparse = torchprox.to_sparse(model)
    assert any(name.endswith(converted) for name, m in sparse.named_modules() if isinstance(m, SparseLinear))
    assert_near(sparse(batch).logits, model(batch).logits, 1e-4)


def test_it_warns_if_it_saves_nothing(recwarn):
    layer = nn.Linear(20, 20)
    layer.weight.data[:, 8:] = 0
    torchprox.to_sparse(layer)
    assert not recwarn
    with pytest.warns(UserWarning, match="converted no layer.*denser than"):
        torchprox.to_sparse(layer, max_density=0.3)
    with pytest.warns(UserWarning, match=r"1\.20 times the space"):
        torchprox.to_sparse(layer.bfloat16())


def test_it_says_what_it_left_dense(capsys):
    model = nn.Sequential(nn.Conv1d(9, 9, 3), nn.Linear(4, 4), nn.Linear(4, 4))
    model[0].weight.data[1:] = model[1].weight.data[1:] = 0
    with pytest.warns(UserWarning, match=r"converted 1 layer.*left 1 dense \(not a linear layer\)"):
        torchprox.to_sparse(model, verbose=True)
    notes = [line.split("%")[1].strip() for line in capsys.readouterr().out.splitlines()[1:4]]
    assert notes == ["runs dense: not a linear layer", "sparse", "runs dense: denser than max_density=0.4"]


@pytest.mark.parametrize("rows", [1, 2, 40, 64, 127, 300])
@pytest.mark.parametrize("density", [0.02, 0.39])
@torch.no_grad()
def test_each_product_of_a_large_layer(rows, density):
    model, x = nn.Sequential(nn.Linear(512, 768), nn.ReLU(), nn.Linear(768, 512)), torch.randn(rows, 512)
    for layer in model[::2]:
        layer.weight *= torch.rand_like(layer.weight) < density
    sparse = torchprox.to_sparse(model)
    assert_near(sparse(x), model(x), 1e-5)
    assert (sparse[0]._dense is None) == (density < 0.1)
    traced = (
        torch.export.export(torchprox.to_sparse(model, packed=True), (x,)).module() if rows == 40 else sparse
    )
    assert_near(traced(x), model(x), 1e-5)


def test_the_dense_copy_follows_the_values_and_serves_outside_inference_mode():
    model, x = scattered(nn.Linear(12, 4, bias=False)), torch.randn(5, 12)
    sparse = torchprox.to_sparse(model)
    with torch.inference_mode():
        sparse(x)
    sparse(x.requires_grad_()).sum().backward()
    sparse.weight_values.data *= 2
    assert_near(sparse(x), 2 * model(x), 1e-6)
    sparse.weight_values[1] += 1
    assert_near(sparse(x), x @ sparse.weight.to_dense().T, 1e-6)


@pytest.mark.filterwarnings("ignore:to_sparse converted")
@pytest.mark.parametrize("density", [0.3, 0.7])
def test_a_packed_file_takes_a_bit_a_weight_and_the_nonzeros_in_any_layer(density):
    def build():
        return nn.Sequential(nn.Conv1d(30, 41, 5), nn.Linear(4, 500), nn.GRU(500, 9))

    model, x = build().eval(), torch.randn(30, 8)
    for weight in (param.data for param in model.parameters() if param.dim() > 1):
        weight *= torch.rand_like(weight) < density
    packed = torchprox.to_sparse(model, packed=True)
    file = safetensors.torch.save(packed.state_dict())
    least = sum(4 * param.count_nonzero() + param.numel() / 8 for param in model.parameters())
    assert len(file) < least + 1500
    loaded = torchprox.load_into(build(), safetensors.torch.load(file))
    packed.load_state_dict(loaded.state_dict())
    assert safetensors.torch.save(loaded.state_dict()) == file
    for each in (packed, loaded, torch.export.export(packed[:2], (x,)).module()):
        expected = model(x)[0] if isinstance(each, nn.Sequential) else model[:2](x)
        assert_near(models.outputs(each, x)[0], expected, 1e-5)


def test_a_sparse_t5_is_traced_though_it_reads_a_weights_dtype():
    encoder, x = torchprox.to_sparse(scattered(models.t5()), packed=True).encoder, models.tokens()
    assert_near(torch.export.export(encoder, (x,), strict=False).module()(x)[0], encoder(x)[0], 1e-5)
