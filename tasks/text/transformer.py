"""A small causal transformer on bytes."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import bilevel_lightning as bl


class _Block(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.attend = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width, bias=False))
        self.merge = nn.Linear(width, width, bias=False)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, states: Tensor, bias: Tensor) -> Tensor:
        query, key, value = self.attend(states).unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        attended = F.scaled_dot_product_attention(query, key, value, bias)
        states = states + self.merge(attended.transpose(1, 2).flatten(2))
        return states + self.mlp(states)


class ByteTransformer(nn.Module):
    """A small language model on bytes, which is the default network of `Mixture`. It needs no tokenizer.

    It maps bytes of the shape (windows, length) to the logits of each next byte. Attention decays with distance, as in
    ALiBi (Press et al., 2022), so a window may have any length.

    Args:
        width: The hidden size. The time of a step grows with its square.
        layers: The number of blocks.
        heads: The number of attention heads, which must divide `width`.

    Examples:
        >>> tasks.ByteTransformer()(torch.tensor([list(b"hello")])).shape
        torch.Size([1, 5, 256])
    """

    def __init__(self, width: int = 48, layers: int = 2, heads: int = 4) -> None:
        super().__init__()
        with bl.Checks(self) as check:
            check.count(width=width, layers=layers, heads=heads)
            check.that(heads < 1 or width % heads == 0, f"`width` is {width}; give a multiple of `heads`, {heads}.")
        self.heads = heads
        self.embed = nn.Embedding(256, width)
        self.blocks = nn.ModuleList(_Block(width, heads) for _ in range(layers))
        self.norm, self.scores = nn.LayerNorm(width), nn.Linear(width, 256)

    def forward(self, tokens: Tensor) -> Tensor:
        states = self.embed(tokens)
        positions = torch.arange(tokens.shape[1], dtype=states.dtype, device=tokens.device)
        slopes = 16 ** -(torch.arange(self.heads, dtype=states.dtype, device=tokens.device) / self.heads)
        distance = positions[:, None] - positions
        bias = (-slopes[:, None, None] * distance).masked_fill(distance < 0, -torch.inf)[None]
        for block in self.blocks:
            states = block(states, bias)
        return self.scores(self.norm(states))
