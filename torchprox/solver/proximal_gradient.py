"""FISTA and ISTA on the subproblem."""

from __future__ import annotations

import torch
from torch import Tensor

from torchprox.prox.momentum import next_momentum
from torchprox.solver.stopping import Stopping
from torchprox.solver.subproblem import Subproblem, norm


def proximal_gradient(problem: Subproblem, stopping: Stopping, *, accelerate: bool) -> Tensor:
    """Iterate ``u ← prox(pull(w), L)``, where ``pull(w) = force + (L − B) w`` and ``L = ‖B‖``.

    ``pull`` is affine, so its value at the extrapolated point ``w`` follows from those at the last two
    iterates, and ``pull(w) − pull(u)`` is a subgradient at ``u``. One product with ``B`` therefore gives the
    next step and the residual. The momentum restarts when it points uphill (O'Donoghue and Candès), which
    makes the convergence linear, at the rate of the coordinates that are free.
    """
    basis, columns, lipschitz = problem.basis, problem.columns, problem.greatest
    shifts = problem.shifts.to(basis.dtype)

    def pull(step: Tensor) -> Tensor:
        total = torch.add(problem.force, step, alpha=lipschitz - problem.scale)
        return total.addmv_(columns, basis.mv(step).mul_(shifts), alpha=-1)

    previous, previous_pull = torch.zeros_like(problem.force), problem.force
    force, age = problem.force, 1.0
    while True:
        stopping.count()
        step = problem.prox(force, lipschitz)
        step_pull = pull(step)
        subgradient = force - step_pull
        if stopping.reached(norm(subgradient), step, force):
            return step
        force = step_pull
        if accelerate:
            if subgradient.dot(previous.sub_(step)).item() < 0:
                age = 1.0
            momentum, age = next_momentum(age)
            if momentum:
                force = previous_pull.lerp_(step_pull, 1 + momentum)
            previous, previous_pull = step, step_pull
