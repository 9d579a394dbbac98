"""The networks of the comparison."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision.models.resnet import BasicBlock

SYMBOLS, CONTEXT = 65, 32


def residual_network() -> nn.Module:
    """One residual block at each of three widths: 77,000 weights."""

    def block(inputs: int, width: int, stride: int) -> nn.Module:
        shortcut = nn.Sequential(nn.Conv2d(inputs, width, 1, stride, bias=False), nn.BatchNorm2d(width))
        return BasicBlock(inputs, width, stride, shortcut if stride > 1 else None)

    stem = nn.Unflatten(1, (1, 28, 28)), nn.Conv2d(1, 16, 3, 2, 1, bias=False), nn.BatchNorm2d(16), nn.ReLU()
    blocks = block(16, 16, 1), block(16, 32, 2), block(32, 64, 2)
    network = nn.Sequential(*stem, *blocks, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10))
    return network.to(memory_format=torch.channels_last)


class Block(nn.Module):
    def __init__(self, width: int, head_size: int = 16) -> None:
        super().__init__()
        self.head_size = head_size
        self.first_norm, self.second_norm = nn.LayerNorm(width), nn.LayerNorm(width)
        self.query, self.key, self.value, self.mix = (nn.Linear(width, width) for _ in range(4))
        self.up, self.down = nn.Linear(width, 4 * width), nn.Linear(4 * width, width)

    def forward(self, x: Tensor) -> Tensor:
        normed = self.first_norm(x)
        query, key, value = (
            layer(normed).unflatten(-1, (-1, self.head_size)).transpose(1, 2)
            for layer in (self.query, self.key, self.value)
        )
        attended = F.scaled_dot_product_attention(query, key, value, is_causal=True)
        x = x + self.mix(attended.transpose(1, 2).flatten(2))
        return x + self.down(F.gelu(self.up(self.second_norm(x))))


class CharacterTransformer(nn.Module):
    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.tokens, self.positions = nn.Embedding(SYMBOLS, width), nn.Embedding(CONTEXT, width)
        self.blocks = nn.Sequential(Block(width), Block(width))
        self.norm, self.head = nn.LayerNorm(width), nn.Linear(width, SYMBOLS)

    def forward(self, tokens: Tensor) -> Tensor:
        x = self.tokens(tokens) + self.positions(torch.arange(tokens.shape[1]))
        return self.head(self.norm(self.blocks(x)))


class CharacterLSTM(nn.Module):
    def __init__(self, width: int = 128) -> None:
        super().__init__()
        self.tokens = nn.Embedding(SYMBOLS, width // 2)
        self.blocks = nn.LSTM(width // 2, width, batch_first=True)
        self.head = nn.Linear(width, SYMBOLS)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.blocks(self.tokens(tokens))[0])
