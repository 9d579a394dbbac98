"""Proximal AdamW."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Unpack

from torch.optim.optimizer import ParamsT

from torchprox.core import checkpoint, options
from torchprox.core.optimizer import ProxOptimizer
from torchprox.core.options import Rule, SharedOptions
from torchprox.estimators.minibatch import Corrected
from torchprox.metrics.adam import Adam
from torchprox.prox.base import Number

_TORCH_ONLY = ("foreach", "fused", "capturable", "differentiable", "decoupled_weight_decay")


class ProxAdamW(ProxOptimizer):
    """``torch.optim.AdamW`` followed by a prox in Adam's own metric::

        c_k     = ∇f_I(x_k) + γ β₁/(1 − β₁) (∇f_I(x_k) − ∇f_I(x_{k−1}))
        m̂, v̂    = Adam's moments of c
        u       = lr / (√v̂ + eps)
        x_{k+1} = prox((1 − lr · weight_decay) x_k − u ∘ m̂, u)

    Args:
        params: Parameters, named parameters or groups.
        lr: As in AdamW.
        betas: As in AdamW.
        eps: As in AdamW.
        amsgrad: As in AdamW.
        correction: γ. Above 0, each step evaluates the minibatch twice and needs a closure.
        foreach: Has no effect; accepted so that a call to AdamW carries over.
        capturable: Must be false.
        differentiable: Must be false.
        **shared: ``prox`` and the other keywords of `ProxOptimizer`. ``weight_decay`` is
            decoupled, and defaults to 0 where AdamW's defaults to 0.01.

    Examples:
        >>> import torch, torchprox
        >>> x, target = torch.zeros(2, requires_grad=True), torch.tensor([2.0, 0.1])
        >>> def closure():
        ...     x.grad = None
        ...     loss = (x - target).square().sum() / 2
        ...     loss.backward()
        ...     return loss
        >>> l1 = torchprox.prox.L1(0.5)
        >>> optimizer = torchprox.ProxAdamW([x], lr=0.1, prox=l1)
        >>> for _ in range(300):
        ...     loss = optimizer.step(closure)
        >>> x.detach().round(decimals=2)
        tensor([1.5000, 0.0000])

    Reference:
        The correction is that of MARS (Yuan et al.).
    """

    _group_rules: ClassVar[dict[str, Rule]] = Adam.rules
    _common_rules: ClassVar[dict[str, Rule]] = {"correction": options.non_negative}

    def __init__(
        self,
        params: ParamsT,
        lr: Number = 1e-3,
        *,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        amsgrad: bool = False,
        correction: float = 0.0,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        **shared: Unpack[SharedOptions],
    ) -> None:
        for name, value in {"capturable": capturable, "differentiable": differentiable}.items():
            if value:
                raise ValueError(f"{name}={value!r} is not supported by ProxAdamW; leave it out")
        settings = dict(lr=lr, betas=betas, eps=eps, amsgrad=amsgrad, correction=correction)
        super().__init__(params, settings, shared, Corrected(), Adam())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from a checkpoint of this class or of torch's AdamW, or raise ``ValueError``.

        AdamW's leaves ``prox`` and our other settings as they are, so a run can gain a penalty halfway.
        """
        if _is_from_torch(state_dict):
            state_dict = self._translated(state_dict)
        super().load_state_dict(state_dict)

    def _translated(self, saved: dict[str, Any]) -> dict[str, Any]:
        """A state dict of AdamW's in our format."""
        if self.needs_closure:
            raise ValueError(
                "AdamW's checkpoint lacks the last weights, which correction needs; leave that out"
            )
        state = {key: {**entry, "step": int(entry.get("step", 0))} for key, entry in saved["state"].items()}
        steps = max((entry["step"] for entry in state.values()), default=0)
        translated = []
        for group in saved["param_groups"]:
            if group["weight_decay"] and not group.get("decoupled_weight_decay", True):
                raise ValueError(
                    f"the checkpoint is of Adam, whose weight_decay={group['weight_decay']!r} is not "
                    "decoupled as AdamW's is; set it to 0 in the checkpoint's param_groups"
                )
            settings = {key: value for key, value in group.items() if key not in _TORCH_ONLY}
            translated.append(
                {**settings, "format": checkpoint.FORMAT, "method": self._method(), "step": steps}
            )
        return {"state": state, "param_groups": translated}


def _is_from_torch(saved: Any) -> bool:
    """Whether this is a state dict of Adam or AdamW, which alone have ``amsgrad`` and no format version."""
    if not isinstance(saved, Mapping) or not {"state", "param_groups"} <= saved.keys():
        return False
    return all("amsgrad" in group and "format" not in group for group in saved["param_groups"])
