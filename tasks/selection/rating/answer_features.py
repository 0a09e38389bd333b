"""What a frozen language model tells of a row: from one pass over it, and a short one over its answer alone."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...pretrained.batches import inference_context
from ..encoding import IGNORE_INDEX, Encoded
from ..networks import CausalModel, EncoderDecoder
from ..packing import Group, select_scored
from .kind import Features

LanguageModel = CausalModel | EncoderDecoder

_INNER_TOKENS = 2  # The proxy sees an answer's first and last token, and this many between them.
_RIVALS = 32  # the likeliest wrong tokens, whose mean embedding stands for that of all
_OPENING = 32  # the tokens of an answer that are also read without the prompt
_MAX_TOKENS, _MAX_LOGITS, _GPU_FACTOR = 2048, 2**26, 8  # in one batch


@torch.no_grad()
def read_answers(
    network: LanguageModel, rows: Sequence[Encoded], autocast: torch.dtype | None, advance: Callable[[int], object]
) -> Features:
    """Returns the rows' features, on the CPU.

    `prompt` and `answer` are mean states of the middle layer. `loss` is the mean over the `length` scored tokens, and
    `prompt_gain` is what the prompt adds to the log-probability of the last answer's opening.

    The others describe a few scored tokens, for the proxy: their last hidden `states`, their log-odds as `margins`, the
    `directions` in which a change of the state raises those, and their `shares` of the row's loss.
    """
    parts, order = [], []
    for indices, group in _batches(network, rows):
        with inference_context(network, autocast):
            logits, output = _run(network, group)
        described = _described(network, group, [rows[index] for index in indices], logits, output)
        parts.append({name: part.cpu() for name, part in described.items()})
        order += indices
        advance(len(indices))
    places = torch.tensor(order, device="cpu").argsort()
    features = {name: torch.cat([part[name] for part in parts])[places] for name in parts[0]}
    with inference_context(network, autocast):
        alone = _losses_alone(network, [_opening(row)[1] for row in rows])
    features["prompt_gain"] = alone - features.pop("opening_loss")
    return features


def _batches(network: LanguageModel, rows: Sequence[Encoded]) -> Iterator[tuple[list[int], Group]]:
    """Yields rows of similar length with their indices, as many as keep the logits small."""
    device, lengths = network.model.device, [max(len(row.inputs), len(row.targets)) for row in rows]
    tokens = min(_MAX_TOKENS, _MAX_LOGITS // network.tokenizer.size) * (1 if device.type == "cpu" else _GPU_FACTOR)
    order, start = sorted(range(len(rows)), key=lambda index: -lengths[index]), 0
    while start < len(order):
        indices = order[start : start + max(tokens // lengths[order[start]], 1)]
        yield indices, {name: part.to(device) for name, part in network.collate([rows[i] for i in indices]).items()}
        start += len(indices)


def _opening(row: Encoded) -> tuple[int, tuple[int, ...]]:
    """Returns how many scored tokens come before a row's last answer, and that answer's first tokens."""
    scored = [place for place, token in enumerate(row.targets) if token != IGNORE_INDEX]
    before = next(index for index, place in enumerate(scored) if scored[-1] - place == len(scored) - 1 - index)
    return before, tuple(row.targets[place] for place in scored[before : before + _OPENING])


def _losses_alone(network: LanguageModel, answers: Sequence[tuple[int, ...]]) -> Tensor:
    """Returns the sum of each answer's losses after an empty prompt. Equal answers are read once."""
    distinct, start = [*dict.fromkeys(answers)], network.tokenizer.start
    rows = [Encoded([start] if network.with_encoder else [start, *answer[:-1]], answer) for answer in distinct]
    means: dict[tuple[int, ...], float] = {}
    for indices, group in _batches(network, rows):
        means |= dict(zip((distinct[index] for index in indices), network([group]).tolist(), strict=True))
    return torch.tensor([means[answer] * len(answer) for answer in answers], device="cpu")


def _described(network: LanguageModel, group: Group, rows: Sequence[Encoded], logits: Tensor, output: Any) -> Features:
    owners, owned, tokens = group["owners"], group["owned"], group["targets"].flatten()[group["scored"]]
    layers = output.decoder_hidden_states if network.with_encoder else output.hidden_states
    # A position reads an answer's token if the one before it had to predict that token.
    follows_scored = (group["targets"][:, :-1] != IGNORE_INDEX) & (owners[:, :-1] == owners[:, 1:])
    in_answer = F.pad(follows_scored, (1, 0))
    answers, prompts = (owners.masked_fill(others, -1) for others in (~in_answer, in_answer))
    if network.with_encoder:
        prompts = owners[:, :1].where(group["attention_mask"].bool(), -1)
    losses, lengths = F.cross_entropy(logits, tokens, reduction="none"), owned.sum(1)
    firsts = owned.int().argmax(1, keepdim=True)
    before, counts = owners.new_tensor([(start, len(part)) for start, part in map(_opening, rows)]).split(1, 1)
    places = torch.arange(len(tokens), device=tokens.device) - firsts - before
    picks, shares = _picked(lengths)
    return {
        "prompt": _mean_states(output.encoder_hidden_states if network.with_encoder else layers, prompts, len(rows)),
        "answer": _mean_states(layers, answers, len(rows)),
        "loss": losses.where(owned, 0).sum(1) / lengths,
        "opening_loss": losses.where((places >= 0) & (places < counts), 0).sum(1),
        "length": lengths,
        "states": select_scored(layers[-1], group)[firsts + picks].half(),
        "shares": shares,
        **_against_rivals(network, logits[firsts + picks], tokens[firsts + picks]),
    }


def _run(network: LanguageModel, group: Group) -> tuple[Tensor, Any]:
    """Returns the scored tokens' logits, and the model's output with the states of all its layers."""
    model, outputs, more = network.model, [], {"output_hidden_states": True}
    with (
        model.register_forward_pre_hook(lambda _, args, kwargs: (args, kwargs | more), with_kwargs=True),
        model.register_forward_hook(lambda _, __, output: outputs.append(output)),
    ):
        return network.logits([group], None).float(), outputs[0]


def _mean_states(layers: Sequence[Tensor], owners: Tensor, rows: int) -> Tensor:
    """Returns each row's mean in the middle layer. States are normalised first, since a few tokens have huge ones."""
    states = layers[len(layers) // 2].flatten(0, 1).float()
    members = (owners.flatten() == torch.arange(rows, device=owners.device)[:, None]).float()
    return (F.normalize(members, p=1) @ F.layer_norm(states, states.shape[1:])).half()


def _picked(lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Returns a few places in each answer, and the shares of its tokens that they stand for."""
    inner = (lengths[:, None] - 2).clamp_min(0)
    middles = 1 + (torch.arange(_INNER_TOKENS, device=lengths.device) + 0.5) * inner / _INNER_TOKENS
    places = torch.cat([torch.zeros_like(inner), middles.long(), inner + 1], 1).minimum(lengths[:, None] - 1)
    return places, F.normalize(F.pad((inner / _INNER_TOKENS).expand(-1, _INNER_TOKENS), (1, 1), value=1), p=1)


def _against_rivals(network: LanguageModel, logits: Tensor, tokens: Tensor) -> Features:
    """Returns each token's log-odds, and their gradient in the output layer's input."""
    embeddings = (network.model.get_output_embeddings() or network.model.get_input_embeddings()).weight
    own = logits.gather(2, tokens[..., None])[..., 0]
    others = logits.scatter_(2, tokens[..., None], -torch.inf)
    rivals = others.topk(min(_RIVALS, logits.shape[2] - 1))
    expected = (rivals.values.softmax(2)[..., None] * embeddings[rivals.indices]).sum(2)
    return {"margins": own - others.logsumexp(2), "directions": (embeddings[tokens] - expected).half()}
