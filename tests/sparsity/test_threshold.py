import pytest
import torch

from torchprox.sparsity.selection.threshold import Scored, keep_best


def kept(scores, count, least):
    masks = [torch.zeros_like(each, dtype=torch.bool) for each in scores]
    blocks = [
        lambda s=s, m=m: zip(s.split(7), m.split(7), strict=True) for s, m in zip(scores, masks, strict=True)
    ]
    keep_best([Scored(*each) for each in zip(scores, blocks, least, strict=True)], count)
    return torch.cat(masks)


@pytest.mark.parametrize("seed", range(12))
def test_it_equals_a_stable_sort(seed):
    torch.manual_seed(seed)
    pool = torch.cat(
        [torch.tensor([0.0, 1e-44, 1.0, 1.0000001, 3e38]), (30 * torch.randn(4 * seed)).exp()]
    ).clamp(max=3e38)
    scores = [pool[torch.randint(len(pool), (size,))] for size in (40, 3, 25)]
    least = [2, 1, 6]
    ranked = [each.clone() for each in scores]
    for each, number in zip(ranked, least, strict=True):
        each[each.argsort(descending=True, stable=True)[:number]] = torch.inf
    order = torch.cat(ranked).argsort(descending=True, stable=True)
    for count in (9, 10, 33, 68):
        assert kept(scores, count, least).nonzero().flatten().tolist() == sorted(order[:count].tolist())
