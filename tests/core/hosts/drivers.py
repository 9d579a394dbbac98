"""Training a `Loop`'s model and optimizer under each framework, for two epochs."""

import logging

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchprox
from tests.table import BATCH


def loader(loop, batch=BATCH):
    return DataLoader(TensorDataset(loop.x, loop.y), batch)


def lightning_fit(loop, batch=BATCH, logged=None, hooks=None, resume=None, **options):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = loop.model

        def training_step(self, batch):
            if logged is not None and not torchprox.is_reference_pass():
                logged.append(self.global_step)
            return F.mse_loss(self.net(batch[0]), batch[1])

        def configure_optimizers(self):
            return loop.optimizer

    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    quiet = dict(
        logger=False, enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False
    )
    trainer = lightning.Trainer(accelerator="cpu", **{"max_epochs": 2, **quiet, **options})
    trainer.fit(type("Hooked", (Module,), hooks or {})(), loader(loop, batch), ckpt_path=resume)
    return trainer


def skorch_net(loop, **options):
    from skorch import NeuralNetRegressor

    from torchprox.integrations.skorch import LastEvaluationMixin

    class Net(LastEvaluationMixin, NeuralNetRegressor):
        pass

    def optimizer(params, lr):
        return loop.optimizer

    return Net(
        loop.model,
        **dict(optimizer=optimizer, batch_size=BATCH, max_epochs=2, train_split=None, verbose=0) | options,
    )


def hugging_face(loop, folder, *, subclass, accumulation=1, max_grad_norm=0.0, resume=None, **settings):
    import transformers

    from torchprox.integrations.transformers import ClosureTrainer

    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = loop.model

        def forward(self, x, labels):
            return {"loss": F.mse_loss(self.net(x), labels)}

    class InOrder(ClosureTrainer if subclass else transformers.Trainer):
        def _get_train_sampler(self, *_):
            return torch.utils.data.SequentialSampler(self.train_dataset)

    arguments = transformers.TrainingArguments(
        folder, use_cpu=True, report_to=[], disable_tqdm=True, num_train_epochs=2,
        per_device_train_batch_size=BATCH // accumulation, gradient_accumulation_steps=accumulation,
        max_grad_norm=max_grad_norm, logging_steps=1, save_steps=5, lr_scheduler_type="constant",
        **settings,
    )  # fmt: skip
    rows = [{"x": x, "labels": y} for x, y in zip(loop.x, loop.y, strict=True)]
    trainer = InOrder(
        Model(), arguments, train_dataset=rows, eval_dataset=rows, optimizers=(loop.optimizer, None)
    )
    trainer.train(resume)
    return trainer
