"""One pass of each frozen model over the rows, which all targets, seeds and contenders of `instructions` share."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from bilevel_tasks import Pretrained
from bilevel_tasks.selection.encoding import IGNORE_INDEX
from bilevel_tasks.selection.networks import network_for
from bilevel_tasks.selection.rating.answer_features import read_answers
from bilevel_tasks.selection.rows import Row, Turn

from .instruction_rows import Pair

MODEL, ENCODER = "distilbert/distilgpt2", "sentence-transformers/all-MiniLM-L6-v2"


def stored(path: Path, read: Callable[[Sequence[Pair]], dict[str, Any]], pairs: Sequence[Pair]) -> dict[str, Any]:
    """Returns what `read` gives, with the CPU `seconds` that it took for a row. The file keeps both."""
    if not path.exists():
        start = time.process_time()
        torch.save(read(pairs) | {"seconds": (time.process_time() - start) / len(pairs)}, path)
    return torch.load(path, weights_only=True, mmap=True)


def read_with_model(pairs: Sequence[Pair]) -> dict[str, Any]:
    """Returns the rater's `features`, and the fields of each row's `last_block.Stored`."""
    network, trunks = network_for(MODEL, None, None), {}
    rows = [network.encode(Row([Turn("user", pair.prompt), Turn("assistant", pair.answer)]), 512, {}) for pair in pairs]

    def keep_trunks(_: nn.Module, __: object, inputs: dict[str, Tensor], output: Any) -> None:
        if output.hidden_states:  # Several rows share a sequence, and each starts at the position 0.
            starts = (inputs["position_ids"].flatten() == 0).nonzero()[:, 0]
            tokens, states = inputs["input_ids"].flatten(), output.hidden_states[-2].flatten(0, 1).half()
            for own_tokens, own_states in zip(tokens.tensor_split(starts), states.tensor_split(starts), strict=True):
                trunks[tuple(own_tokens.tolist())] = own_states

    with network.model.register_forward_hook(keep_trunks, with_kwargs=True):
        features = read_answers(network, rows, None, lambda _: None)
    fields = [
        (torch.tensor(inputs + targets[-1:]), trunks[tuple(inputs)], len(targets) - targets.count(IGNORE_INDEX))
        for inputs, targets, _ in rows
    ]
    return {"features": features, "rows": fields}


def read_with_encoder(pairs: Sequence[Pair]) -> dict[str, Any]:
    """Returns the embeddings of the whole rows, and of their answers alone."""
    encoder = Pretrained(ENCODER, "none")
    texts = {"rows": [f"{pair.prompt}\n{pair.answer}" for pair in pairs], "answers": [pair.answer for pair in pairs]}
    return {name: F.normalize(encoder.embed(own)) for name, own in texts.items()}
