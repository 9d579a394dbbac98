"""All that least squares needs to know of a layer's inputs."""

from __future__ import annotations

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.sparsity.oneshot.padding import Padding
from torchprox.sparsity.oneshot.products import Product


class Moments:
    """The mean and covariance of each group's input rows, in at least float32.

    Attributes:
        counts: The real rows, for each group.
        left_out: The rows of padding, likewise.
        mean: Groups × 1 × features.
    """

    def __init__(self, product: Product) -> None:
        weight = product.grouped(product.weight)
        features = weight[0, 0].numel()
        dtype = vectors.working_dtype(weight)
        self.counts = weight.new_zeros(product.groups, 1, 1, dtype=torch.int64)
        self.left_out = torch.zeros_like(self.counts)
        self.mean = weight.new_zeros(product.groups, 1, features, dtype=dtype)
        self._scatter = weight.new_zeros(product.groups, features, features, dtype=dtype)

    def add(self, product: Product, twin: Product | None, padding: Padding) -> None:
        """Merge the product's rows by Chan's update, which a large mean does not spoil."""
        for groups, rows, left_out in product.rows(twin, padding):
            self.left_out[groups] += left_out
            count = rows.shape[1]
            if not count:
                continue
            rows = rows.to(self.mean)
            mean = rows.mean(1, keepdim=True)
            shift = mean - self.mean[groups]
            earlier = self.counts[groups].to(rows.dtype)
            share = count / (earlier + count)
            deviations = torch.cat([rows - mean, shift * (earlier * share).sqrt()], 1)
            self._scatter[groups].baddbmm_(deviations.mT, deviations)
            self.mean[groups] += share * shift
            self.counts[groups] += count

    def gram(self, centred: bool) -> Tensor:
        """The mean of x xᵀ for each group: about the mean if ``centred``, else about zero."""
        covariance = self._scatter / self.counts.clamp(min=1)
        return covariance if centred else covariance.baddbmm_(self.mean.mT, self.mean)

    def mean_square(self, weight: Tensor, centred: bool) -> Tensor:
        """That of the rows' products with a weight of groups × outputs × features, summed over outputs."""
        variance = ((weight @ self._scatter) * weight / self.counts).sum()
        return variance if centred else variance + (weight @ self.mean.mT).square().sum()
