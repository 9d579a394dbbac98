import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchprox
from tests.compare import assert_identical, assert_near
from tests.fitting.problems import standard
from tests.optim.test_untuned import batches_of, five, train
from tests.table import BY_NAME, Loop, noisy_mlp, on_main_methods
from torchprox.core.evaluation.generators import RandomState
from torchprox.core.evaluation.modules import PATIENCE
from torchprox.prox import L1, GroupLasso


@on_main_methods
def test_a_compiled_model(method):
    if "hessian_loss" in method.closures:
        pytest.skip("torch.compile has no double backward")
    loop = Loop(method, noisy_mlp)
    model = loop.model
    loop.model = torch.compile(model, backend="eager", dynamic=True)
    loop.run(5)
    assert_near(model.state_dict(), Loop(method, noisy_mlp).run(5).model.state_dict())


@pytest.mark.parametrize(("name", "missed"), [("PStorm", 0), ("SpiderBoost", 1)])
def test_buffers_inside_a_compiled_function_are_found_or_prompt_a_warning(name, missed, recwarn):
    loop = Loop(BY_NAME[name], noisy_mlp)
    loop.loss = torch.compile(loop.loss, backend="eager")
    assert loop.run(5).model[1].num_batches_tracked == 5 + missed
    assert sum("model=" in str(warning.message) for warning in recwarn) == missed


@pytest.mark.parametrize("reentrant", [False, True])
@on_main_methods
def test_activation_checkpointing(method, reentrant):
    if reentrant and "hessian_loss" in method.closures:
        pytest.skip("torch refuses autograd.grad through a reentrant checkpoint")

    def layers():
        return nn.Linear(5, 6), nn.Sequential(nn.Dropout(0.3), nn.Linear(6, 3), nn.Tanh())

    class Recomputing(nn.Sequential):
        def forward(self, x):
            return checkpoint(self[1], self[0](x), use_reentrant=reentrant)

    plain = Loop(method, lambda: nn.Sequential(*layers())).run(5).weights()
    assert_near(Loop(method, lambda: Recomputing(*layers())).run(5).weights(), plain)


@on_main_methods
def test_recurrent_layers_with_flat_weights(method, device):
    class Recurrent(nn.GRU):
        def forward(self, x):
            return super().forward(x.unsqueeze(-1))[1][0]

    loop, flat = (
        Loop(method, lambda: Recurrent(1, 3, batch_first=True), dtype=torch.float32, device=device)
        for _ in range(2)
    )
    buffer = nn.utils.parameters_to_vector(flat.model.parameters()).detach()
    nn.utils.vector_to_parameters(buffer, flat.model.parameters())  # one storage, as cuDNN arranges
    assert_near(flat.run(5).weights(), loop.run(5).weights(), 1e-6)
    assert_identical(nn.utils.parameters_to_vector(flat.weights()), buffer)


def test_parameters_may_be_replaced_before_the_first_step(method):
    loop = Loop(method, params=lambda _: [torch.zeros(1, requires_grad=True)])
    assert not loop.optimizer.state
    loop.optimizer.param_groups[0]["params"] = list(loop.model.parameters())  # as Accelerate does for FSDP2
    assert_identical(loop.run(4).weights(), Loop(method).run(4).weights())


@pytest.mark.parametrize(
    ("prox", "dtype"), [(GroupLasso(0.02), torch.float32), (L1(0.02), torch.bfloat16)], ids=str
)
@on_main_methods
def test_without_the_finite_check_no_value_is_read_back(method, prox, dtype):
    """Meta tensors hold no values, so any read would raise."""
    if method.cls is torchprox.ProxLBFGS:
        pytest.skip("its inner solver tests for convergence")
    options = {}  # the safeguard reads the objective at each snapshot, so those are put off
    if method.cls is torchprox.VMSVRG:
        options = dict(epoch_length=9, epoch_draw="fixed")
    elif method.is_untuned:
        options = dict(refresh_prob=1e-3) if method.cls is torchprox.ProxLSVRG else dict(epoch_length=9)
    loop = Loop(
        method, noisy_mlp, dtype=dtype, prox=prox, max_grad_norm=1.0, check_finite=False, **options
    ).run(1)
    saved = loop.optimizer.state_dict()
    loop = Loop(method, noisy_mlp, dtype=dtype, device="meta", check_finite=False)
    loop.optimizer.load_state_dict(saved)
    assert loop.run(4).steps == 5
    loop.optimizer.check_finite = True
    with pytest.raises(RuntimeError, match="meta"):
        loop.step()


def test_the_devices_generator_is_replayed(device):
    state, first = RandomState([device]), torch.rand(3, device=device)
    state.restore()
    assert_identical(torch.rand(3, device=device), first)


def test_an_accelerators_generator_is_reached_through_its_module(monkeypatch):
    restored, gpu = [], torch.device("cuda", 1)
    monkeypatch.setattr(torch.cuda, "get_rng_state", lambda device: f"state of {device}")
    monkeypatch.setattr(torch.cuda, "set_rng_state", lambda *arguments: restored.append(arguments))
    RandomState([gpu]).restore()
    assert restored == [("state of cuda:1", gpu)]


def test_a_module_that_first_runs_late_is_shielded(method):
    loop = Loop(method, lambda: nn.ModuleList([noisy_mlp(), noisy_mlp()]))
    loop.loss = lambda rows: loop.model[loop.steps % 2](loop.x[rows]).square().mean()
    assert [int(head[1].num_batches_tracked) for head in loop.run(6).model] == [3, 3]


def test_a_buffer_made_in_inference_mode():
    loop = Loop(BY_NAME["ProxLSVRG"])
    with torch.inference_mode():
        loop.model.register_buffer("cache", torch.ones(2))
    assert_identical(loop.run().weights(), Loop(BY_NAME["ProxLSVRG"]).run().weights())


def test_hessian_products_through_attention():
    def model():
        layer = nn.TransformerEncoderLayer(4, 2, 4, dropout=0.0, batch_first=True)
        return nn.Sequential(nn.Linear(5, 8), nn.Unflatten(1, (2, 4)), layer, nn.Flatten(), nn.Linear(8, 3))

    assert Loop(BY_NAME["ProxLBFGS-hessian"], model).run(5).optimizer.last_solution is not None


def test_a_schedule_that_has_overrun_is_refused_and_can_still_be_saved(method):
    loop = Loop(method).run(2)
    loop.optimizer.param_groups[0]["lr"], before = -0.007, loop.weights()
    loop.optimizer.load_state_dict(loop.optimizer.state_dict())
    with pytest.raises(ValueError, match="scheduler"):
        loop.step()
    assert_identical(loop.weights(), before)


def test_a_step_inside_a_compiled_function_gives_the_same_bits(method):
    loop = Loop(method)
    loop.optimizer.step = torch.compile(loop.optimizer.step, backend="eager")
    assert_identical(loop.run(3).weights(), Loop(method).run(3).weights())


def test_lent_buffers_advance_once_and_the_modules_own_stay(method):
    loop, plain = Loop(method, noisy_mlp), Loop(method, noisy_mlp)
    model, own = loop.model, copy.deepcopy(dict(loop.model.named_buffers()))
    lent = copy.deepcopy(own)
    loop.model = lambda x: torch.func.functional_call(model, lent, x)
    for each in (loop, plain):
        torch.manual_seed(1)
        each.run(4)
    assert_identical([lent, dict(model.named_buffers())], [dict(plain.model.named_buffers()), own])


def test_a_closure_that_reuses_a_graph_is_named():
    loop = Loop(BY_NAME["ProxSVRGPlus"], epoch_draw="fixed").run(1)
    hidden = loop.model[:2](loop.x)
    with pytest.raises(RuntimeError, match="closure must run the whole"):
        loop.step(lambda: loop.model[2](hidden).sum().backward())


def test_watching_ends_though_a_module_never_runs_and_resumes_when_it_does():
    loop, watched = Loop(BY_NAME["PStorm"], lambda: nn.ModuleList([noisy_mlp(), noisy_mlp()])), []
    loop.loss = lambda rows: loop.model[int(loop.steps > PATIENCE + 1)](loop.x[rows]).square().mean()
    loop.on_call = lambda name: watched.append(bool(nn.modules.module._global_forward_pre_hooks))
    loop.run(PATIENCE + 2)
    assert (watched[0], watched[-1]) == (True, False)
    before = int(loop.run(1).model[1][1].num_batches_tracked)
    assert loop.run(3).model[1][1].num_batches_tracked == before + 3


class ActNorm(nn.Module):
    """Glow's layer, which sets itself from its first batch."""

    def __init__(self):
        super().__init__()
        self.gain, self.initialisations = nn.Parameter(torch.ones(6)), 0
        self.register_buffer("ready", torch.tensor(0))

    def forward(self, x):
        if not self.ready:
            self.gain.data.copy_(1 / x.std(0))
            self.ready.fill_(1)
            self.initialisations += 1
        return x * self.gain


@five
@pytest.mark.parametrize("named", [False, True])
def test_a_layer_sets_itself_from_its_first_batch_once(cls, named):
    model, batches = nn.Sequential(ActNorm(), nn.BatchNorm1d(6)), batches_of(*standard(64))
    train(
        cls,
        model.parameters(),
        lambda b: F.mse_loss(model(b[0])[:, 0], b[1]),
        batches,
        1,
        model=model if named else None,
    )
    assert (model[0].initialisations, model[1].num_batches_tracked) == (1, 2)
