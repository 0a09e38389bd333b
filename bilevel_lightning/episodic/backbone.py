"""The interface between the few-shot methods and a user's backbone.

`Network` runs the backbone on one episode or on a stack of episodes, and `embed` takes the features from its output.
`detect_input_mixing` finds out whether the samples of a batch influence each other in evaluation, and
`load_backbone_weights` gives the backbone its initial weights.
"""

import inspect
import zipfile
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol, cast, runtime_checkable

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.stateless import _reparametrize_module

from ..core.errors import BilevelError
from ..core.trees import branches
from ..engine.buffers import BufferTracker
from ..runtime.compilation import Compiler, shapes_of
from ..runtime.forward import ModuleTraits, PassContext
from ..runtime.kernels import DENSE_GRADIENTS, MASKS_IN_INDEX_ORDER, Replacements
from ..runtime.logging import remark, warn
from ..runtime.precision import mixed_precision
from ..storage.checkpoint_format import KEY, DamagedCheckpointError, load_file
from ..storage.checkpoints import read_checkpoint, with_frozen
from .batching.folding import folded_layers
from .batching.stacks import stack_tensors
from .batching.vmap import vmap_episodes
from .episodes import Episode
from .inputs import Inputs, append_row, map_inputs, rows, shapes, takes_unpacked, tensors, with_tensors
from .methods.losses import Reshape

_FEATURES = ("image_embeds", "text_embeds", "pooler_output", "logits", "last_hidden_state")
_EVALUATION_CHUNK = 256  # the most samples in one evaluation pass
_CPU_FOLDING_LIMIT = 2**17  # From this many input values in an episode on, copies cost a CPU more than calls do.
_PASS = "backbone"  # the name of the pass in the compiler
_PROBE_ROWS = 6
_MIXING_TOLERANCE = 1e-5

Weights = Mapping[str, Tensor]


@runtime_checkable
class PretrainedLayer(Protocol):
    """A backbone, or a part of one, that says whether it starts from trained weights."""

    starts_trained: bool


class FoldableBackbone(Protocol):
    """A backbone that may take several episodes as one batch, and then needs no `vmap`."""

    @property
    def takes_episodes_as_one_batch(self) -> bool:
        """Whether it draws no random numbers, and its samples interact only in torch's batch norm."""


def _is_foldable(backbone: nn.Module | FoldableBackbone) -> bool:
    # From Python 3.12 on, `isinstance` misses an attribute that a wrapper such as `torch.compile`'s forwards.
    return bool(getattr(backbone, "takes_episodes_as_one_batch", False))


@dataclass
class Batching:
    """What a module has learnt about its backbone, and keeps from step to step.

    Attributes:
        use_vmap: Whether the episodes of a stack share one pass under `vmap`.
        bytes_per_element: The memory that a training pass saves for each element of an episode's inputs.
        loss_reshapes: The shapes in which the user's losses take the backbone's outputs.
        mixing: The version of the weights that was last probed, and whether an output then depended on other inputs.
    """

    use_vmap: bool = False
    bytes_per_element: float | None = None
    loss_reshapes: dict[Hashable, Reshape] = field(default_factory=dict)
    mixing: tuple[Hashable, bool] | None = None


@dataclass
class Network:
    """The backbone as a function, with seeded dropout, tracked buffers and the Trainer's precision.

    Attributes:
        dtype: The type that outputs are converted to.
        mixed: The type that passes autocast to, if any.
        stats_weight: The weight of one episode in the running statistics, or 0 if they must not change.
        independent: Whether each output is meant to depend on its own input alone, so that a batch may be split.
        twice: Whether an inner pass must support second derivatives.
        sharded: Whether the backbone is sharded, so that all ranks must make the same passes.
        flat: Whether the outputs of each sample are flattened to one row.
        mixes_inputs: Whether outputs must be independent, although the backbone lets samples influence each other.
        fixed_support: For such a backbone, the support's inputs, which share a batch with one query at a time.
        compiler: Runs the training passes that need only first derivatives in the backbone's own weights.
        episodes: The number of episodes that are folded into the batch of one call.
    """

    backbone: nn.Module
    traits: ModuleTraits
    buffer_tracker: BufferTracker
    dtype: torch.dtype
    mixed: torch.dtype | None = None
    stats_weight: float = 0.0
    independent: bool = False
    twice: bool = True
    sharded: bool = False
    batching: Batching = field(default_factory=Batching)
    flat: bool = True
    mixes_inputs: bool = False
    fixed_support: Inputs = None
    compiler: Compiler | None = None
    episodes: int = 1

    def __call__(self, inputs: Inputs, seed: int, parameters: Weights | None = None, *, inner: bool = False) -> Tensor:
        """Returns one row of outputs for each input, with `parameters` in place of the backbone's own.

        An `inner` pass belongs to a lower problem. It leaves the running statistics alone, and supports second
        derivatives if `twice` is set.
        """
        count, device = len(first := tensors(inputs)[0]), first.device
        context = PassContext(self.traits, device, self.mixed, inner and self.twice, self._replacements(parameters))

        @contextmanager
        def pass_state(stats_weight: float) -> Iterator[None]:
            with self.buffer_tracker.scratch(stats_weight), self._using(parameters):
                yield

        with context.forward(seed, pass_state(0.0 if inner else self.stats_weight), lambda: pass_state(0.0)):
            if self.fixed_support is not None and not inner:
                return self._query_by_query(inputs, count)
            if count <= _EVALUATION_CHUNK or not self.independent or self.sharded or self.mixes_inputs:
                return self._forward(inputs)
            chunks = (slice(start, start + _EVALUATION_CHUNK) for start in range(0, count, _EVALUATION_CHUNK))
            return torch.cat([self._forward(rows(inputs, chunk)) for chunk in chunks])

    def each(
        self, inputs: Inputs, seeds: Sequence[int], parameters: Weights | None = None, *, inner: bool = False
    ) -> Tensor:
        """Runs a stack of episodes. The inputs, the parameters and the result have a leading episode dimension.

        The episodes share one pass, as one batch or under `vmap`, where the backbone allows it. Otherwise they run in a
        loop, as do large ones on a CPU that would be one batch.
        """
        first = tensors(inputs)[0]
        shared = len(seeds) > 1 and not (self.independent and first.shape[1] > _EVALUATION_CHUNK)
        if shared and parameters is None and _is_foldable(self.backbone):
            if not first.is_cpu or first.shape[1:].numel() < _CPU_FOLDING_LIMIT:
                return self._folded(inputs, seeds)
        elif shared and self.batching.use_vmap and not self._is_compiled_for(inputs):
            try:
                return self._vmapped(inputs, seeds, parameters or {}, inner)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # if `vmap` is not the cause, the loop raises it again
                self.batching.use_vmap, cause = False, str(error).partition("\n")[0][:150]
            looped = self.each(inputs, seeds, parameters, inner=inner)
            remark(f"The backbone takes one episode at a time, since it cannot be batched: {cause}")
            return looped
        outputs = []
        for index, seed in enumerate(seeds):
            episode = map_inputs(
                lambda part, i=index: part[i] if len(part) > 1 else part.squeeze(0), (inputs, parameters or {})
            )
            outputs.append(self(episode[0], seed, episode[1] or None, inner=inner))
        return stack_tensors(*outputs)

    def _is_compiled_for(self, inputs: Inputs) -> bool:
        return self.compiler is not None and self.compiler.compiles(_PASS, shapes_of(inputs))

    def _folded(self, inputs: Inputs, seeds: Sequence[int]) -> Tensor:
        folded = replace(self, episodes=len(seeds), stats_weight=self.stats_weight * len(seeds))
        return folded(map_inputs(lambda part: part.flatten(0, 1), inputs), seeds[0]).unflatten(0, (len(seeds), -1))

    def _vmapped(self, inputs: Inputs, seeds: Sequence[int], parameters: Weights, inner: bool) -> Tensor:
        device, buffer_tracker = tensors(inputs)[0].device, self.buffer_tracker
        replacements = DENSE_GRADIENTS if self.traits.sparse else {}
        context = PassContext(self.traits, device, twice=inner and self.twice, replacements=replacements)
        self.traits.before_pass()

        def call(episode: list[Tensor], weights: Weights, buffers: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
            with (
                buffer_tracker.holding(buffers) if buffers else buffer_tracker.scratch(),
                self._using(weights),
                context.kernels(),
            ):
                return self._forward(with_tensors(inputs, episode)), buffer_tracker.present() if buffers else []

        # In evaluation the episodes share the statistics, and a network that changes them cannot be batched.
        copies = [] if self.independent else buffer_tracker.copies(len(seeds))
        observing = self.compiler.observing(_PASS, shapes_of(inputs), len(seeds)) if self.compiler else nullcontext()
        with mixed_precision(device, self.mixed), observing:
            outputs, updated_buffers = vmap_episodes(
                self.backbone, call, seeds, device, tensors(inputs), dict(parameters), copies
            )
        buffer_tracker.record(updated_buffers, 0.0 if inner else self.stats_weight)
        return outputs

    def _query_by_query(self, inputs: Inputs, count: int) -> Tensor:
        if self.sharded or shapes(self.fixed_support, 1) != shapes(inputs, 1):
            cause = "it is sharded" if self.sharded else "the support and the queries differ in shape"
            raise BilevelError(
                f"The backbone's output for one input depends on the others in its batch, and {cause}, so queries "
                "cannot be kept apart. Use layers that take each input alone in evaluation, or set `transductive`."
            )
        return torch.cat([self._forward(append_row(self.fixed_support, inputs, row))[-1:] for row in range(count)])

    def _replacements(self, parameters: Weights | None) -> Replacements:
        return {
            **MASKS_IN_INDEX_ORDER,
            **(DENSE_GRADIENTS if parameters and self.traits.sparse else {}),
            **(folded_layers(self.episodes) if self.episodes > 1 else {}),
        }

    def _using(self, parameters: Weights | None) -> AbstractContextManager[object]:
        """Swaps in `parameters` as `functional_call` does, as a context that recomputation can enter too."""
        return _reparametrize_module(self.backbone, dict(parameters), True) if parameters else nullcontext()

    def _forward(self, inputs: Inputs) -> Tensor:
        copies = map_inputs(Tensor.clone, inputs)  # the backbone may change its inputs in place
        arguments = self.backbone, copies, takes_unpacked(self.backbone, inputs), self.flat
        if self.compiler is None:
            return embed(*arguments).to(self.dtype)
        input_shapes = shapes_of(map_inputs(lambda part: part.unflatten(0, (self.episodes, -1)), inputs))
        return self.compiler.run(_PASS, input_shapes, embed, *arguments).to(self.dtype)


def detect_input_mixing(network: Network, episode: Episode, step: int) -> Network:
    """Returns `network` with `mixes_inputs` set. The answer is cached until the weights change.

    It compares the output of one sample among other samples with its output among copies of itself.
    """
    weights = [weight for weight in network.backbone.parameters() if not weight.is_inference()]
    # Under sharding, all ranks must agree on whether to make these passes.
    version = id(network.backbone), step, 0 if network.sharded else sum(weight._version for weight in weights)
    cached = network.batching.mixing
    if cached is not None and cached[0] == version:
        return replace(network, mixes_inputs=cached[1])
    support, query = episode.support_inputs, episode.query_inputs
    if shapes(support, 1) == shapes(query, 1):
        inputs = map_inputs(
            lambda first, second: torch.cat([first[: _PROBE_ROWS // 2], second[-_PROBE_ROWS // 2 :]]), support, query
        )
    else:
        inputs = rows(max(support, query, key=lambda part: len(tensors(part)[0])), slice(_PROBE_ROWS))
    copies = map_inputs(lambda part: part[:1].expand_as(part).contiguous(), inputs)
    among_others, among_copies = (replace(network, flat=False)(batch, 0)[0] for batch in (inputs, copies))
    mixes = bool((among_others - among_copies).norm() > _mixing_tolerance(network) * among_others.norm())
    if mixes and not (cached and cached[1]):
        remark(
            "The backbone's output for one input depends on the others in its batch. So each query is evaluated "
            "alone beside the support, which is slow. `transductive` lets queries see each other."
        )
    if network.sharded or not all(map(torch.equal, tensors(inputs), tensors(copies))):
        network.batching.mixing = version, mixes
    return replace(network, mixes_inputs=mixes)


def _mixing_tolerance(network: Network) -> float:
    """Returns a bound above rounding, which can depend on the other rows, as in a mixture of experts."""
    low_precision = network.mixed or network.traits.mixed_types
    return 1000 * _MIXING_TOLERANCE if low_precision else _MIXING_TOLERANCE


def embed(backbone: nn.Module, inputs: Inputs, unpack: bool, flat: bool = True) -> Tensor:
    """Calls the backbone, and returns one row of features for each sample.

    With `unpack`, the parts of `inputs` are separate arguments. Without `flat`, a row keeps the shape that the backbone
    gave it.
    """
    if not unpack:
        outputs = backbone(inputs)
    else:
        outputs = backbone(**inputs) if isinstance(inputs, Mapping) else backbone(*inputs)
    if isinstance(outputs, Mapping):
        outputs = _select_features(backbone, outputs, _inputs_by_name(backbone, inputs, unpack), flat)
    count = tensors(inputs)[0].shape[0]
    if not isinstance(outputs, Tensor) or outputs.shape[:1] != (count,):
        returned = tuple(outputs.shape) if isinstance(outputs, Tensor) else type(outputs).__name__
        raise BilevelError(
            f"For {count} inputs the backbone returned {returned}. Wrap it so that it returns one tensor, with one row "
            f"for each input, or a mapping with one of {', '.join(_FEATURES)}."
        )
    return outputs.reshape(count, -1) if flat else outputs


def _inputs_by_name(backbone: nn.Module, inputs: Inputs, unpack: bool) -> Mapping[Any, Any]:
    if unpack and not isinstance(inputs, Mapping):
        return inspect.signature(backbone.forward).bind(*inputs).arguments
    return branches(inputs) or {}


def _select_features(backbone: nn.Module, outputs: Mapping[str, Any], inputs: Mapping[Any, Any], flat: bool) -> Any:
    """Returns the features in a Hugging Face output. Hidden states are averaged over the unmasked positions."""
    name = next((name for name in _FEATURES if outputs.get(name) is not None), None)
    if name is None:
        return outputs
    features = outputs[name]
    if name == "logits" and features.ndim == 3 and flat:
        raise BilevelError(
            "The backbone gives logits for each token. Use its base model, such as `AutoModel`'s, or predict with "
            "them through MAML or IMAML with `head=False`."
        )
    if name != "last_hidden_state" or features.ndim < 3:
        return features
    if features.ndim > 3:  # channels, then positions
        return features.flatten(2).mean(2)
    has_decoder = "encoder_last_hidden_state" in outputs
    if (mask := inputs.get("decoder_attention_mask" if has_decoder else "attention_mask")) is None:
        return features.mean(1)
    if mask.shape != features.shape[:2]:
        mask = _output_mask(backbone, mask, features.shape[1])
    features = features.to(torch.promote_types(features.dtype, torch.float32))
    return (features * mask[..., None]).sum(1) / mask.sum(1, keepdim=True).clamp_min(1)


def _output_mask(backbone: nn.Module, mask: Tensor, length: int) -> Tensor:
    """Returns the attention mask for outputs whose positions differ from the inputs', by the model's own rule."""
    for layer in backbone.modules() if mask.ndim == 2 else ():
        if hasattr(type(layer), "_get_feat_extract_output_lengths"):  # an audio model, whose positions are frames
            frames = cast(Any, layer)._get_feat_extract_output_lengths(mask.sum(1).long())
            return torch.arange(length, device=mask.device) < frames[:, None]
        if hasattr(type(layer), "active_peft_config"):  # prompt tuning puts virtual tokens before the text
            prompt = getattr(layer.active_peft_config, "num_virtual_tokens", None)
            if prompt == length - mask.shape[1]:
                return F.pad(mask, (prompt, 0), value=1)
    if mask.bool().all():
        return mask.new_ones(len(mask), length)
    raise BilevelError(
        f"The `attention_mask` has the shape {tuple(mask.shape)}, and the backbone's outputs have {length} positions, "
        "so the mask does not say which of them are padding. Wrap the backbone so that it pools them itself."
    )


def warn_of_other_pooling(backbone: nn.Module) -> None:
    """Warns if `embed` takes other features from a transformers or timm model than its authors use."""
    config, class_name = vars(backbone).get("config"), type(backbone).__name__
    if getattr(config, "name_or_path", ""):  # a pretrained transformers model
        if hasattr(getattr(backbone, "pooler", None), "dense"):
            features = "its `pooler_output`, which serves a pretraining task or is not trained at all"
        elif "Classification" in class_name:
            features = "its class scores"
        else:
            return
    elif "pretrained_cfg" in vars(backbone) and vars(backbone).get("num_classes"):  # a timm model
        features = "its class scores"
    else:
        return
    warn(
        f"The features of this {class_name} are {features}. "
        "`bilevel_tasks.Pretrained(NAME)` brings the model's own pooling."
    )


def load_backbone_weights(backbone: nn.Module, path: str) -> None:
    """Loads a state dict, or the backbone in a checkpoint. Surplus entries, such as a classifier's, are ignored."""
    file = Path(path).expanduser()
    if file.is_dir():
        raise BilevelError(f"{path} is a folder. If it is a sharded checkpoint, use `bilevel-lightning merge` first.")
    try:
        # The file is memory-mapped, so that a rank of a sharded run reads only its local shard.
        stored = load_file(file, verify=False, mmap=zipfile.is_zipfile(file))
    except DamagedCheckpointError as error:
        raise BilevelError(
            f"The weights in {path} cannot be read ({error.cause or 'empty'}). "
            "Give a file written by `torch.save(model.state_dict(), ...)`."
        ) from None
    if isinstance(stored, dict) and isinstance(stored.get("state_dict"), dict):
        stored = with_frozen(stored, file, read_checkpoint)
        prefix = "backbone." if KEY in stored else ""
        stored = {name.removeprefix(prefix): value for name, value in stored["state_dict"].items()}
    weights = stored if isinstance(stored, dict) else {}
    # DDP saves under "module.", and a wrapper around a torchvision model holds it under "model.".
    unprefixed = {str(name).removeprefix("module."): value for name, value in weights.items()}
    weights = {f"model.{name}": value for name, value in unprefixed.items()} | unprefixed | weights
    current = backbone.state_dict()
    missing = [
        name
        for name, value in current.items()
        if not name.endswith("num_batches_tracked")
        and not (isinstance(weights.get(name), Tensor) and (weights[name].shape == value.shape or _is_bytes(value)))
    ]
    if missing:
        raise BilevelError(
            f"{path} lacks {len(missing)} of the backbone's weights, or has them in another shape: "
            f"{', '.join(missing[:3])}. Give weights of the same architecture."
        )
    backbone.load_state_dict({name: weights.get(name, value) for name, value in current.items()})


def _is_bytes(entry: Tensor) -> bool:
    """Returns whether a state dict's entry is a record of any length, such as the identity of a pretrained base."""
    return entry.dtype == torch.uint8 and entry.ndim == 1
