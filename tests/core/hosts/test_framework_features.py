"""What users of each framework do beyond the plain fit, against the plain loop."""

import copy
import pickle
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchprox
from tests.compare import assert_identical, assert_near
from tests.core.hosts.drivers import hugging_face, lightning_fit, loader, skorch_net
from tests.table import BY_NAME, Loop, Method

pytestmark = [
    pytest.mark.xdist_group("frameworks"),
    pytest.mark.filterwarnings("ignore"),
    pytest.mark.usefixtures("fresh_accelerate"),
]
EPOCHS = Method("GIProxSVRG", torchprox.GIProxSVRG, dict(lr=0.05, epoch_length=4), ("full_closure",))


def normalised():
    return nn.Sequential(nn.Linear(5, 6), nn.BatchNorm1d(6), nn.Tanh(), nn.Linear(6, 3))


def with_validation(framework, loop, folder):
    if framework == "skorch":
        skorch_net(loop, train_split=lambda data, *_, **__: (data, data)).fit(loop.x, loop.y)
    else:
        hugging_face(loop, folder, subclass=True, eval_strategy="epoch", eval_on_start=True)


@pytest.mark.parametrize("framework", ["skorch", "transformers"])
def test_a_snapshot_after_a_validation_is_taken_in_training_mode(framework, tmp_path):
    loop = Loop(EPOCHS, normalised)
    with_validation(framework, loop, tmp_path)
    assert_near(loop.model.state_dict(), Loop(EPOCHS, normalised).run(8).model.state_dict())


def sparse_loop(name="ProxAdamW"):
    loop = Loop(BY_NAME[name], prox=None)
    return loop, torchprox.sparsify(loop.model, loop.optimizer, 0.25, 8)


@pytest.mark.parametrize("name", ["ProxAdamW", "PStorm"])
def test_sparsify_under_the_trainer_counts_whole_steps_and_resumes(name, tmp_path):
    (loop, _), (resumed, _), (plain, _) = (sparse_loop(name) for _ in range(3))
    options = dict(subclass=name == "PStorm", accumulation=2)
    hugging_face(loop, tmp_path, **options)
    hugging_face(resumed, tmp_path, resume=str(tmp_path / "checkpoint-5"), **options)
    assert_near([loop.weights(), resumed.weights()], [plain.run(8).weights()] * 2, 1e-7)


def test_sparsify_under_lightning_counts_whole_steps_and_resumes(tmp_path):
    (loop, _), (resumed, _), (plain, _) = (sparse_loop() for _ in range(3))
    lightning_fit(loop, 4, max_epochs=1, accumulate_grad_batches=2).save_checkpoint(tmp_path / "run.ckpt")
    lightning_fit(resumed, 4, resume=tmp_path / "run.ckpt", accumulate_grad_batches=2)
    assert_near(resumed.weights(), plain.run(8).weights(), 1e-7)


def test_sparsify_under_skorch():
    (loop, _), (plain, _) = sparse_loop(), sparse_loop()
    skorch_net(loop).fit(loop.x, loop.y)
    assert_near(loop.weights(), plain.run(8).weights())


def test_sparsify_on_accelerates_wrapper_counts_whole_steps():
    from accelerate import Accelerator

    accelerator, loop = (
        Accelerator(cpu=True, gradient_accumulation_steps=2),
        Loop(BY_NAME["ProxAdamW"], prox=None),
    )
    model, optimizer = accelerator.prepare(loop.model, loop.optimizer)
    torchprox.sparsify(model, optimizer, 0.25, 8)
    for x, y in [*loader(loop, 4)] * 2:
        with accelerator.accumulate(model):
            accelerator.backward(F.mse_loss(model(x), y))
            optimizer.step()
            optimizer.zero_grad()
    assert_near(loop.weights(), sparse_loop()[0].run(8).weights(), 1e-7)


def test_a_closure_set_on_a_wrapper_is_used():
    from accelerate import Accelerator

    accelerated, lit = Loop(EPOCHS), Loop(EPOCHS)
    accelerated.optimizer.full_closure = lit.optimizer.full_closure = None
    accelerated.optimizer = Accelerator(cpu=True).prepare(accelerated.optimizer)
    accelerated.optimizer.full_closure = accelerated.closures()["full_closure"]

    def on_train_start(module):
        module.optimizers().full_closure = lit.closures()["full_closure"]

    lightning_fit(lit, hooks={"on_train_start": on_train_start})
    assert_near([accelerated.run(8).weights(), lit.weights()], [Loop(EPOCHS).run(8).weights()] * 2)


@pytest.mark.parametrize("max_samples", [None, 8])
def test_a_full_pass_leaves_a_prepared_loaders_epoch_as_it_was(max_samples):
    from accelerate import Accelerator

    accelerator, x = Accelerator(cpu=True), torch.zeros((), requires_grad=True)
    rows = DataLoader(TensorDataset(torch.arange(16.0)), 4, num_workers=1, persistent_workers=True)
    rows, seen = accelerator.prepare(rows), []
    full_closure = torchprox.full_pass(rows, lambda batch: (x * batch[0]).mean(), max_samples=max_samples)
    for (batch,) in rows:
        full_closure()
        seen.append((int(batch[0]), accelerator.gradient_state.end_of_dataloader))
    assert seen == [(0, False), (4, False), (8, False), (12, True)]
    assert x.grad == (3.5 if max_samples else 7.5)


def test_the_trainer_leaves_no_clipping_and_no_warning_behind(tmp_path, recwarn):
    loop = Loop(EPOCHS)
    hugging_face(loop, tmp_path, subclass=True, max_grad_norm=0.01)
    assert loop.optimizer.param_groups[0]["max_grad_norm"] is None
    assert not [each for each in recwarn if "lr_scheduler.step()" in str(each.message)]


def test_lightning_may_skip_a_batch():
    def training_step(module, batch, index):
        return None if index == 3 else F.mse_loss(module.net(batch[0]), batch[1])

    loop = Loop(BY_NAME["ProxLSVRG"])
    lightning_fit(loop, hooks={"training_step": training_step}, max_epochs=1)
    assert_near(loop.weights(), Loop(loop.method).run(3).weights())


def test_lightnings_weight_averaging_refreshes_batchnorm_once():
    from lightning.pytorch.callbacks import StochasticWeightAveraging

    loop = Loop(EPOCHS, normalised)
    lightning_fit(loop, callbacks=StochasticWeightAveraging(0.01, 1, 1))
    assert loop.steps == 8
    assert_near(loop.model[1].running_mean, loop.model[0](loop.x).mean(0).detach(), 1e-7)


def test_lightnings_monitor_and_fine_tuning_callbacks(tmp_path):
    from lightning.pytorch import callbacks, loggers

    class Thaw(callbacks.BaseFinetuning):
        def freeze_before_training(self, module):
            self.freeze(module.net[0])

        def finetune_function(self, module, epoch, optimizer):
            if epoch == 1:
                self.unfreeze_and_add_param_group(module.net[0], optimizer)

    def fit(loop, **options):
        used = [Thaw(), callbacks.LearningRateMonitor(log_momentum=True)]
        return lightning_fit(
            loop, callbacks=used, logger=loggers.CSVLogger(tmp_path), log_every_n_steps=1, **options
        )

    first, resumed, whole = (Loop(BY_NAME["PStorm"], params=lambda m: m[2].parameters()) for _ in range(3))
    fit(first, max_epochs=1).save_checkpoint(tmp_path / "run.ckpt")
    fit(resumed, resume=tmp_path / "run.ckpt"), fit(whole)
    assert_near(resumed.weights(), whole.weights())


def squared_error(model, batch):
    return F.mse_loss(model(batch[0]), batch[1])


def test_a_full_pass_can_be_pickled_with_its_model():
    loop = Loop(EPOCHS)
    full_closure = torchprox.full_pass(loader(loop), partial(squared_error, loop.model))
    assert_identical(pickle.loads(pickle.dumps(full_closure))(), copy.copy(full_closure)())
