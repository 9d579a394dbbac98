"""The checkpoints, their text, and how the loss of quality is measured."""

import copy
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
import transformers
from torch import Tensor, nn

import torchprox

BATCHES = 32
RECOVERY_STEPS = 200
OPTIMIZERS = {"AdamW": partial(torch.optim.AdamW, fused=True), "ProxShampoo": torchprox.ProxShampoo}
Batches = list[dict[str, Tensor]]


@dataclass
class Text:
    """WikiText-2 without ``<unk>``. Calibration, validation and recovery share no token."""

    calibration: Batches
    validation: Batches
    recovery: Batches
    test: Batches

    @staticmethod
    def read(root: Path, checkpoint: str, rows: int, length: int) -> "Text":
        tokenizer = transformers.AutoTokenizer.from_pretrained(checkpoint)

        def batches(name: str) -> Batches:
            text = (root / "text/wikitext-2" / name).read_text("utf-8").replace("<unk>", "")
            ids = torch.tensor(tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"])
            windows = ids.unfold(0, length, length)
            shuffled = windows[torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))]
            return [{"input_ids": part} for part in shuffled.split(rows)]

        valid = batches("valid.txt")
        rest = valid[2 * BATCHES :]
        return Text(valid[:BATCHES], valid[BATCHES : 2 * BATCHES], rest, batches("test.txt")[:BATCHES])


class Embedder:
    """The mean cosine between the pruned and the dense model's mean-pooled embeddings."""

    checkpoint = "sentence-transformers/all-MiniLM-L6-v2"

    def __init__(self, root: Path) -> None:
        self.dense = transformers.AutoModel.from_pretrained(self.checkpoint).eval()
        self.text = Text.read(root, self.checkpoint, 16, 32)

    def cosine(self, model: nn.Module, batch: dict[str, Tensor]) -> Tensor:
        with torch.no_grad():
            wanted = self.dense(**batch).last_hidden_state.mean(1)
        return F.cosine_similarity(model(**batch).last_hidden_state.mean(1), wanted).mean()

    @torch.no_grad()
    def score(self, model: nn.Module, batches: Batches) -> float:
        return sum(self.cosine(model, batch).item() for batch in batches) / len(batches)

    def recovered(self, model: nn.Module, name: str, lr: float) -> nn.Module:
        """A copy after training on the cosine, with the zeros kept."""
        model = copy.deepcopy(model)
        optimizer = OPTIMIZERS[name](model.parameters(), lr)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, RECOVERY_STEPS)
        torchprox.sparsify(model, optimizer, keep_zeros=True)
        for batch in self.text.recovery[:RECOVERY_STEPS]:
            optimizer.zero_grad()
            (1 - self.cosine(model, batch)).backward()
            optimizer.step()
            schedule.step()
        return model


class LanguageModel:
    """How far the loss rises from the dense model's."""

    checkpoint = "distilbert/distilgpt2"

    def __init__(self, root: Path) -> None:
        self.dense = transformers.AutoModelForCausalLM.from_pretrained(self.checkpoint).eval()
        self.text = Text.read(root, self.checkpoint, 8, 64)
        self._dense_losses: dict[int, float] = {}

    @torch.no_grad()
    def loss(self, model: nn.Module, batches: Batches) -> float:
        return sum(model(**batch, labels=batch["input_ids"]).loss.item() for batch in batches) / len(batches)

    def score(self, model: nn.Module, batches: Batches) -> float:
        if id(batches) not in self._dense_losses:
            self._dense_losses[id(batches)] = self.loss(self.dense, batches)
        return self.loss(model, batches) - self._dense_losses[id(batches)]
