import random
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
import transformers
from support.files import write_texts
from support.pretrained import write_model

from bilevel_tasks import Lora
from bilevel_tasks.pretrained.masks import keep_masks_unread
from bilevel_tasks.selection.encoding import IGNORE_INDEX, Encoded
from bilevel_tasks.selection.networks import network_for
from bilevel_tasks.selection.packing import pack


def test_each_row_is_packed_once_within_the_width_and_with_little_padding():
    lengths = random.Random(0).choices(range(10, 120), k=32)
    for max_width in (120, 1024):
        sequences = pack(lengths, max_width)
        width = max(sum(lengths[index] for index in sequence) for sequence in sequences)
        assert sorted(index for sequence in sequences for index in sequence) == [*range(32)]
        assert width <= max_width and len(sequences) * width < 1.15 * sum(lengths)


def network_of(kind, settings):
    """Its weights are large and its adapters are not 0, so that whatever leaks between rows shows."""
    write_texts(Path("text"))
    config = transformers.AutoConfig.from_pretrained(write_model("model", kind), initializer_range=0.3, **settings)
    transformers.AutoModelForCausalLM.from_config(config).save_pretrained("model")
    network = network_for("model", None, Lora()).double()
    keep_masks_unread(network)
    for weight in network.parameters():
        if weight.requires_grad:
            weight.data.normal_(std=0.3)
    return network


def random_row(length):
    """Two stretches of it are scored, as in a chat."""
    tokens = torch.randint(301, (length + 1,)).tolist()
    scored = {1, length - 2, length - 1}
    return Encoded(tokens[:-1], [tokens[at + 1] if at in scored else IGNORE_INDEX for at in range(length)])


@pytest.mark.parametrize(
    ("kind", "settings", "packs"),
    [
        ("gpt2", {}, True),
        ("llama", {}, True),
        ("mistral", {"sliding_window": 12}, True),
        ("mistral", {"sliding_window": 6}, False),
        ("bloom", {}, False),  # It makes its position biases from the mask.
    ],
)
def test_losses_and_gradients_are_those_of_each_row_alone(kind, settings, packs):
    network, rows = network_of(kind, settings), [random_row(length) for length in (4, 11, 3, 7, 5, 3)]
    group, weights = network.collate(rows), [weight for weight in network.parameters() if weight.requires_grad]
    assert (len(group["input_ids"]) < len(rows)) == network.packs(rows) == packs
    alone = [(network.model(input_ids=torch.tensor([row.inputs])).logits[0], torch.tensor(row.targets)) for row in rows]
    found, wanted = network([group]), torch.stack([F.cross_entropy(*pair) for pair in alone])
    torch.testing.assert_close(found, wanted, rtol=1e-5, atol=1e-6)
    gradients = (torch.autograd.grad(losses.square().sum(), weights) for losses in (found, wanted))
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kind", ["gpt2", "llama"])
def test_the_last_blocks_feed_forward_layers_get_only_the_scored_tokens(kind):
    network, counts = network_of(kind, {}), []
    for name, layer in network.named_modules():
        if name.endswith(("mlp.c_fc", "mlp.up_proj")):
            layer.register_forward_pre_hook(lambda _, inputs: counts.append(inputs[0].shape[:2].numel()))
    network([network.collate([random_row(length) for length in (10, 6, 4)])])
    assert counts == [20, 9]
