"""Each host, for every optimizer, against the plain loop on the same batches."""

import pytest
import torch
import torch.nn.functional as F

from tests.compare import assert_near
from tests.core.hosts.drivers import hugging_face, lightning_fit, loader, skorch_net
from tests.table import BATCH, BY_NAME, Loop, on_main_methods

pytestmark = [
    pytest.mark.xdist_group("frameworks"),
    pytest.mark.filterwarnings("ignore"),
    pytest.mark.usefixtures("fresh_accelerate"),
]


def assert_as_plain(loop, train, tolerance=1e-10, **options):
    """A host passes only a closure, so SAGA, which needs the batch's index, must be refused."""
    if loop.method.takes_index:
        with pytest.raises(RuntimeError, match="batch_index"):
            train()
        return
    train()
    assert_near(loop.weights(), Loop(loop.method, dtype=loop.x.dtype, **options).run(8).weights(), tolerance)


@on_main_methods
def test_lightning(method):
    loop, logged = Loop(method), []
    assert_as_plain(loop, lambda: lightning_fit(loop, logged=logged, precision="64-true"))
    assert logged == list(range(loop.steps))


@on_main_methods
def test_lightning_in_bf16(method):
    loop = Loop(method, dtype=torch.float32)
    assert_as_plain(loop, lambda: lightning_fit(loop, precision="bf16-mixed"), 0.05)


@pytest.mark.parametrize("setting", ["accumulate_grad_batches", "gradient_clip_val", "fp16"])
@on_main_methods
def test_lightning_settings_that_only_closure_free_methods_can_follow(method, setting):
    from lightning.pytorch.plugins import MixedPrecision

    loop = Loop(method, dtype=torch.float32 if setting == "fp16" else torch.float64)
    options = {
        "accumulate_grad_batches": dict(accumulate_grad_batches=2, batch=BATCH // 2),
        "gradient_clip_val": dict(gradient_clip_val=1e6),
        "fp16": dict(plugins=MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=64.0))),
    }[setting]
    if method.needs_closure:
        with pytest.raises(RuntimeError, match=setting):
            lightning_fit(loop, **options)
        assert loop.steps == 0
    else:
        assert_as_plain(loop, lambda: lightning_fit(loop, **options), 0.01 if setting == "fp16" else 1e-10)


@on_main_methods
def test_accelerate(method):
    from accelerate import Accelerator

    accelerator, loop = Accelerator(cpu=True), Loop(method).run(3)  # prepare round-trips the state
    loop.model, loop.optimizer = accelerator.prepare(loop.model, loop.optimizer)
    loop.backward = accelerator.backward
    if method.takes_index:  # the wrapper's step takes only a closure
        with pytest.raises(RuntimeError, match="batch_index"):
            loop.optimizer.step(loop.closure)
        return
    assert_near(loop.run(5).weights(), Loop(method).run(8).weights())


@on_main_methods
def test_accelerate_with_accumulation(method):
    from accelerate import Accelerator

    accelerator, loop = Accelerator(cpu=True, gradient_accumulation_steps=2), Loop(method)
    model, optimizer = accelerator.prepare(loop.model, loop.optimizer)

    def train():
        for x, y in [*loader(loop, BATCH // 2)] * 2:
            with accelerator.accumulate(model):

                def closure(x=x, y=y):
                    accelerator.backward(F.mse_loss(model(x), y))

                optimizer.step(closure if method.needs_closure else closure())
                optimizer.zero_grad()

    if method.needs_closure:
        with pytest.raises(RuntimeError, match=r"torchprox\.accumulate"):
            train()
    else:
        assert_as_plain(loop, train)


@on_main_methods
def test_accelerate_in_fp16_is_refused(method):
    from accelerate import Accelerator

    accelerator, loop = Accelerator(cpu=True), Loop(method)
    accelerator.scaler = torch.amp.GradScaler("cpu")  # as mixed_precision="fp16" does on a GPU
    accelerator.scaler.scale(torch.ones(()))
    with pytest.raises(RuntimeError, match="bf16"):
        accelerator.prepare(loop.optimizer).step(loop.closure)


@on_main_methods
def test_skorch(method):
    loop, plain = Loop(method), Loop(method)
    net = skorch_net(loop)
    assert_as_plain(loop, lambda: net.fit(loop.x, loop.y))
    if not method.takes_index:
        reported = [loss for epoch in net.history[:, "batches", :, "train_loss"] for loss in epoch]
        assert reported == pytest.approx([plain.step().item() for _ in range(8)], abs=1e-10)


def test_skorchs_clipping_is_refused():
    from skorch.callbacks import GradientNormClipping

    loop = Loop(BY_NAME["PStorm"])
    with pytest.raises(RuntimeError, match="max_grad_norm"):
        skorch_net(loop, callbacks=[GradientNormClipping(1.0)]).fit(loop.x, loop.y)


@on_main_methods
def test_the_plain_trainer_serves_only_closure_free_methods(method, tmp_path):
    loop = Loop(method)
    if method.needs_closure:
        with pytest.raises(RuntimeError, match="ClosureTrainer"):
            hugging_face(loop, tmp_path, subclass=False)
    else:
        assert_as_plain(loop, lambda: hugging_face(loop, tmp_path, subclass=False, accumulation=2))


@on_main_methods
def test_closure_trainer(method, tmp_path):
    loop = Loop(method)
    assert_as_plain(loop, lambda: hugging_face(loop, tmp_path, subclass=True, accumulation=2))


def test_closure_trainer_clips_logs_and_resumes(tmp_path):
    method = BY_NAME["PStorm"]
    loop, resumed, plain = Loop(method), Loop(method), Loop(method, max_grad_norm=0.1)
    options = dict(subclass=True, max_grad_norm=0.1)
    history = hugging_face(loop, tmp_path, **options).state.log_history
    expected = [plain.step().item() for _ in range(8)]
    assert [entry["loss"] for entry in history[:8]] == pytest.approx(expected, abs=1e-4)
    hugging_face(resumed, tmp_path, resume=str(tmp_path / "checkpoint-5"), **options)
    assert_near(loop.weights(), plain.weights())
    assert_near(resumed.weights(), plain.weights())
