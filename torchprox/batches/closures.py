"""Closures over many batches: a full pass, and gradient accumulation."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, SequentialSampler
from tqdm.auto import tqdm

from torchprox.batches.mean_gradient import LossFunction, mean_gradient
from torchprox.batches.rows import count_rows, take_rows
from torchprox.core import options
from torchprox.core.evaluation.evaluator import running
from torchprox.core.hosts import frameworks
from torchprox.core.hosts.internals import forget_iterator

SECONDS_BEFORE_BAR = 2.0


def progress_bar(shown: bool | None, iterable: Iterable[Any] | None = None, **labels: Any) -> Any:
    """A bar that leaves no line behind. Unless told, it shows on a terminal once the work has proved long."""
    delay = 0 if shown else SECONDS_BEFORE_BAR
    return tqdm(iterable, leave=False, delay=delay, disable=None if shown is None else not shown, **labels)


def full_pass(
    loader: Iterable[Any],
    loss_fn: LossFunction,
    *,
    max_samples: int | None = None,
    progress: bool | None = None,
    rows: Callable[[Any], float] | None = None,
) -> Callable[[], Tensor]:
    """Build a ``full_closure``: the exact gradient of the mean loss over a loader, a batch at a time.

    Batches are weighted by their rows, also across DDP and FSDP2 ranks with uneven shards. The optimizer's
    ``grad_scaler`` is applied for you.

    Args:
        loader: Anything that can be iterated again and again, the training loader included.
        loss_fn: From a batch to its mean loss. It moves the batch to the device, and does not call backward.
        max_samples: Stop after this many rows on each rank, for a sampled snapshot. The loader must shuffle.
        progress: Show a bar. By default, on a terminal once a pass has taken two seconds.
        rows: From a batch to the number of terms in its mean, if that is not its tensors' first dimension.
            ``max_samples`` then rounds up to whole batches.

    Examples:
        >>> import torch, torchprox
        >>> x = torch.zeros((), requires_grad=True)
        >>> batches = [torch.tensor([1.0, 2.0]), torch.tensor([6.0])]
        >>> loss = torchprox.full_pass(batches, lambda batch: (x * batch).mean())()
        >>> x.grad
        tensor(3.)
    """
    options.function("loss_fn", loss_fn)
    options.optional(options.function)("rows", rows)
    options.optional(options.count)("max_samples", max_samples)
    if isinstance(loader, Iterator):
        raise TypeError(
            f"loader is a {type(loader).__name__}, which one pass would use up; pass a DataLoader or a list"
        )
    repeats = isinstance(
        getattr(loader, "sampler", loader), SequentialSampler | DistributedSampler | Sequence
    )
    if max_samples is not None and repeats:
        warnings.warn(
            "the loader does not shuffle on every pass, so max_samples picks the same rows again and again; "
            "give full_pass a DataLoader with shuffle=True",
            stacklevel=2,
        )
    if max_samples is None and _drops_rows(loader):
        warnings.warn(
            "the loader has drop_last=True, so a full pass misses rows and its gradient is not exact; "
            "give full_pass a loader without it",
            stacklevel=2,
        )
    return FullPass(_independent(loader), loss_fn, max_samples, progress, rows)


def _drops_rows(loader: Any) -> bool:
    """Whether ``drop_last`` leaves out a short batch, or might."""
    if not getattr(loader, "drop_last", False):
        return False
    try:
        return bool(len(loader.sampler) % loader.batch_size)
    except (AttributeError, TypeError):  # it has no length
        return True


@dataclass
class FullPass:
    """What `full_pass` returns. It can be pickled if its loader and its functions can."""

    loader: Iterable[Any]
    loss_fn: LossFunction
    max_samples: int | None
    progress: bool | None
    rows: Callable[[Any], float] | None

    def sizes(self) -> tuple[int, int]:
        """The batches in a pass and the rows in a batch, each 0 if the loader does not tell."""
        loader: Any = self.loader
        try:
            batches = len(loader)
        except TypeError:
            batches = 0
        sampler = getattr(loader, "batch_sampler", None)
        sources = loader, sampler, getattr(sampler, "batch_sampler", None)
        rows = next(filter(None, (getattr(source, "batch_size", None) for source in sources)), 0)
        if not rows and batches and isinstance(loader, Sequence):
            rows = int((self.rows or count_rows)(loader[0]))
        if self.max_samples is not None and rows:
            batches = min(batches or self.max_samples, math.ceil(self.max_samples / rows))
        return batches, rows

    def __call__(self) -> Tensor:
        generator, evaluator = getattr(self.loader, "generator", None), running.get()
        if generator is not None and evaluator is not None:
            state = generator.get_state()
            evaluator.on_failure.append(lambda: generator.set_state(state))
        with progress_bar(self.progress, self.loader, desc="full pass") as bar:
            try:
                return mean_gradient(_counted(bar, self.rows, self.max_samples), self.loss_fn, "loader")
            finally:
                frameworks.end_iteration(self.loader)


def accumulate(
    micro_batches: Iterable[Any], loss_fn: LossFunction, *, rows: Callable[[Any], float] | None = None
) -> Callable[[], Tensor]:
    """Build a closure for ``step`` that equals one large batch, in the memory of one micro-batch.

    Args:
        micro_batches: The parts of the large batch. They may differ in size.
        loss_fn: As in `full_pass`.
        rows: As in `full_pass`.

    Examples:
        >>> import torch, torchprox
        >>> x = torch.zeros((), requires_grad=True)
        >>> parts = torch.tensor([1.0, 2.0, 6.0]).split(2)
        >>> optimizer = torchprox.ProxSGD([x], lr=1.0)
        >>> loss = optimizer.step(torchprox.accumulate(parts, lambda part: (x * part).mean()))
        >>> x.item()
        -3.0
    """
    options.function("loss_fn", loss_fn)
    counted = list(_counted(micro_batches, rows, None))  # every evaluation must see the same rows
    total_rows = sum(count for _, count in counted)
    return lambda: mean_gradient(counted, loss_fn, "micro_batches", total_rows)


def _counted(
    batches: Iterable[Any], rows: Callable[[Any], float] | None, limit: int | None
) -> Iterator[tuple[Any, float]]:
    seen = 0.0
    for batch in batches:
        count = float((rows or count_rows)(batch))
        if limit is not None and rows is None and seen + count > limit:
            batch = take_rows(batch, int(count), slice(int(limit - seen)))
            count = limit - seen
        yield batch, count
        seen += count
        if limit is not None and seen >= limit:
            return


def _independent(loader: Any) -> Any:
    """A loader that can be iterated inside a loop over the given one.

    One with persistent workers has a single iterator, and a framework's wrapper notes where its epoch stands.
    """
    inner = {
        key: value for key, value in getattr(loader, "__dict__", {}).items() if isinstance(value, DataLoader)
    }
    if not inner and (
        not isinstance(loader, DataLoader) or (type(loader) is DataLoader and not loader.persistent_workers)
    ):
        return loader
    twin = object.__new__(type(loader))
    vars(twin).update(vars(loader) | {key: _independent(value) for key, value in inner.items()})
    forget_iterator(twin)
    return twin
