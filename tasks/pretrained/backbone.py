"""`Pretrained`, a backbone made of a model from the Hugging Face Hub or a folder.

Its *trunk* is the frozen part before the first trainable block. The trunk's output can be cached, and passed to the
backbone in place of the input.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn

import bilevel_lightning as bl

from ..io.images import ImageFormat
from .base import NamedBase, OnNamedBase, identity_in
from .batches import embed_items
from .hub import Location, checksum, loading, locate, quiet_libraries, refuse_remote_code
from .image_models import ImageModel, TimmModel, TransformersModel
from .lora import add_adapters, has_adapters, merge_adapters
from .patches import accepts_patch_subsets, sample_patches
from .text_models import TextModel, unpadded
from .tokenization import TextTally
from .trunk import blocks_in_order, make_skippable, trunk_given, trunk_output, weights_after, weights_behind
from .wrapper import ModelWrapper

DEFAULT_MODELS = {"images": "facebook/dinov2-small", "texts": "sentence-transformers/all-mpnet-base-v2"}
TRUNK = "trunk"
"""The key under which a dict of inputs holds the trunk's cached output."""

_ENCODER_REMEDY = "Choose an encoder, and if you set a `size`, another one"


class Pretrained(OnNamedBase):
    """A backbone made of a model from transformers, timm or sentence-transformers, with that model's preprocessing.

    Choose it whenever a pretrained model exists for your kind of input. Its pixels, tokens, greatest length and
    pooling are those of the model's own library, and a model whose inputs cannot be matched is refused. A plain
    transformers text model is pooled as in sentence-transformers, and one that states no greatest length gets 2,048
    tokens. If padding changes a model's features, as in MobileBERT, each text gets a pass of its own.

    The image and text data modules take their preprocessing from it. It always runs without dropout and with its stored
    batch statistics. Checkpoints hold only the weights that it trains, and refer to the rest by name.

    The frozen blocks (the trunk) run once for each image or text. Their outputs are cached in the data module's
    `cache_dir`, up to `trunk_gigabytes` each for training, validation and test. Augmented training images cannot be
    cached. Under mixed precision the cached outputs have 16 bits, and those of the training images stay on the GPU if
    they take at most a quarter of its memory.

    With a method that adapts only a head, an evaluation embeds each image or text once, however many episodes contain
    it. A sampler of your own gets the same by subclassing `bl.IndexedSampler`.

    Args:
        name: The model's name on the Hugging Face Hub, or its folder.
        train: What is trained. "last" is the last blocks and the layers after them, "lora" is LoRA adapters in those
            blocks, "all" is everything, and "none" is nothing.
        blocks: The largest number of final blocks that train. More blocks adapt further, and are slower. The default is
            a third of them, or all of them for "lora".
        rank: The rank of the LoRA adapters. A higher rank lets them change the model more.
        size: The side of the input images in pixels, in place of the model's default. Half the side is four times as
            fast.
        crop: Whether to crop as the model's preprocessing does, which usually cuts the edges off. If false, the whole
            image is stretched to the input size.
        prompt: A prefix for each text, in place of the model's default prompt.
        revision: A branch, a tag or a commit on the Hub.
        patches: The fraction of an image's patches that a training pass keeps after the cached trunk, sampled anew each
            time (patch dropout). Lower it to train faster and overfit less. It affects only vision transformers that
            accept any subset of the patches.
        inputs: The version of the preprocessing and the pooling. Checkpoints and tuned folders bring their own. Version
            1 takes a processor's mean and std as stated, averages the positions of PVT and CvT, takes data2vec's class
            token, decodes JPEGs at full size, and pads all texts together.

    Attributes:
        model: The library's `nn.Module`.
        kind: The kind of input that the model takes, "images" or "texts".
        revision: The commit that was loaded, or `None` for a folder.
        takes_any_patches: Whether `patches` affects this model.
        autocast: The 16-bit dtype in which `embed` runs the model. The default, `None`, is float32.
        image_range: The values that `preprocess` maps to black and white in images of more than 8 bits.

    Examples:
        >>> backbone = tasks.Pretrained("sentence-transformers/all-MiniLM-L6-v2", train="none")
        >>> backbone.embed(["one text", "and another"]).shape
        torch.Size([2, 384])
    """

    starts_trained = True
    autocast: torch.dtype | None = None

    def __init__(
        self,
        name: str,
        train: Literal["last", "lora", "all", "none"] = "last",
        blocks: int | None = None,
        rank: int = 8,
        size: int | None = None,
        crop: bool = True,
        prompt: str | None = None,
        revision: str | None = None,
        patches: float = 1.0,
        inputs: Literal[1, 2] = 2,
    ) -> None:
        super().__init__()
        with bl.Checks(self) as check:
            check.count(blocks=blocks, rank=rank, size=size)
            check.that(train in ("last", "lora", "all", "none"), f"`train` is {train!r}; give last, lora, all or none.")
            check.that(0 < patches <= 1, f"`patches` is {patches}; give a fraction above 0, and up to 1.")
            check.that(inputs in (1, 2), f"`inputs` is {inputs}; give 1 or 2.")
        self.image_range: Any = None
        self.patches = patches
        self.name, location = str(name), locate(str(name), revision)
        with torch.random.fork_rng([]), torch.inference_mode(False):
            torch.default_generator.manual_seed(0)  # unused layers that the files lack are initialised at random
            self.library = _load(self.name, location, size, crop, prompt)
            try:
                self._set_up_inputs(inputs)
            except bl.BilevelError:
                if not bl.Origin.is_stored(self.name):
                    raise
                self._set_up_inputs(1)  # A stored run of a model that this version refuses can only have had that one.
        self.model, self.kind, self.revision = self.library.network.eval(), self.library.kind, location.revision
        with torch.inference_mode(False), torch.enable_grad():
            used = self._used_weights()
            base_checksum = checksum(weight for weight in self.model.parameters() if weight in used)
            self._trunk = self._choose_trainable(train, blocks, rank, used)
        trainable = {key for key, weight in self.model.named_parameters(remove_duplicate=False) if weight.requires_grad}
        self._frozen = self.model.state_dict().keys() - trainable
        self.base = NamedBase.at(location, base_checksum, set(self._frozen), self.model)
        self.base.inputs = self.inputs
        self._is_cut = train == "none"
        if self._trunk:
            self._is_cut = make_skippable(self._trunk, self._example_features, self._example_features_from)
        self.takes_any_patches = bool(self._trunk and self._is_cut and self.kind == "images") and accepts_patch_subsets(
            self.trunk(self.library.example()), self._example_features_from
        )

    def _set_up_inputs(self, version: int) -> None:
        with loading(self.name, f"model of {self.library.kind}", _ENCODER_REMEDY):
            self.library.follow(version)

    @property
    def inputs(self) -> int:
        """The version of the preprocessing and the pooling."""
        return self.library.version

    def follow(self, inputs: int) -> None:
        """Changes to the version of the preprocessing and the pooling with which a stored run was trained."""
        if inputs != self.inputs:
            self._set_up_inputs(inputs)
            self.base.inputs = inputs

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if (identity := identity_in(dict(state_dict), prefix)) is not None:
            self.follow(int(identity.get("inputs") or 1))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _example_features(self) -> Tensor:
        return self.library.features(self.library.example())

    def _example_features_from(self, hidden: Tensor) -> Tensor:
        example = self.library.example()
        return self._after_trunk((example if isinstance(example, dict) else {}) | {TRUNK: hidden})

    def _used_weights(self) -> set[Tensor]:
        """Returns the weights on which the features depend, and raises if the model's files lack any of them.

        transformers initialises a missing weight at random, and marks those that it has loaded.
        """
        self.model.requires_grad_()
        with loading(self.name, f"model of {self.kind}", _ENCODER_REMEDY):
            used = weights_behind(self._example_features())
        is_loaded = {key: hasattr(w, "_is_hf_initialized") for key, w in self.model.named_parameters() if w in used}
        checked = [key for key in is_loaded if self.kind == "images" or key.startswith("0.")]
        if any(is_loaded.values()) and (missing := [key for key in checked if not is_loaded[key]]):
            raise bl.BilevelError(
                f"{self.name} lacks {len(missing)} of its weights, such as {missing[0]}. Get it again."
            )
        return used

    def _choose_trainable(self, train: str, count: int | None, rank: int, used: set[Tensor]) -> list[nn.Module]:
        """Makes the chosen weights or adapters trainable, freezes the rest, and returns the blocks of the trunk."""
        trained, trunk = used if train == "all" else set(), []
        if train in ("last", "lora"):
            blocks = blocks_in_order(self.model, self._example_features)
            count = count or (len(blocks) if train == "lora" else -(-len(blocks) // 3))
            if not blocks:
                raise bl.BilevelError(f"{self.name} has no repeated blocks. Give it `train: all`, or keep it frozen.")
            trunk = blocks[:-count]
            if train == "lora":
                add_adapters(self.model, blocks[-count:], rank)
                self.model.eval()
                return trunk
            first = set() if trunk else used & set(blocks[0].parameters())
            trained = first | weights_after(trunk[-1] if trunk else blocks[0], self._example_features)
        for weight in self.model.parameters():
            weight.requires_grad_(weight in trained)
        return trunk

    @property
    def takes_episodes_as_one_batch(self) -> bool:
        """Whether episodes can be concatenated into one batch, which they can except under patch dropout.

        The model is always in evaluation mode, so rows do not interact. But each episode samples its own patches.
        """
        return type(self) is Pretrained and not (self.training and self.patches < 1 and self.takes_any_patches)

    def forward(self, inputs: Any) -> Tensor:
        """Returns one feature vector for each input, given the result of `preprocess` or the trunk's cached output."""
        if isinstance(inputs, Mapping) and TRUNK in inputs:
            # Skipping the check when compiled is safe: a run takes an eager step whenever other weights are frozen.
            if not torch.compiler.is_compiling() and not self.has_fixed_trunk():
                raise bl.BilevelError(
                    f"The frozen part of {self.name} was unfrozen or changed after its outputs were cached. Give the "
                    "data module `trunk_gigabytes=0`."
                )
            if self.patches < 1 and self.training and torch.is_grad_enabled() and self.takes_any_patches:
                inputs = {TRUNK: sample_patches(inputs[TRUNK], self.patches)}
            return self._after_trunk(inputs)
        if isinstance(inputs, Mapping) and self.kind == "images":
            inputs = inputs.get("pixel_values")
        if not isinstance(inputs, Tensor if self.kind == "images" else Mapping):
            raise bl.BilevelError(
                f"{self.name} is a model of {self.kind}. Give it what its `preprocess` makes of them."
            )
        if self.library.sees_padding and isinstance(inputs, Mapping):
            return torch.cat([self.library.features(text) for text in unpadded(inputs)])
        return self.library.features(inputs)

    def _after_trunk(self, inputs: Mapping[str, Tensor]) -> Tensor:
        hidden = inputs[TRUNK]
        if not self._trunk:
            return hidden
        others = {key: value for key, value in inputs.items() if key != TRUNK}
        with trunk_given(hidden):
            return self.library.features(self.library.inputs_for_skipped_trunk(hidden, others))

    def has_fixed_trunk(self) -> bool:
        """Returns whether the output of `trunk` can be computed once and passed in place of the inputs."""
        self.base.discard_trainable(self.model)
        return self._is_cut and self.base.keys == self._frozen and not (self._trunk and self.library.sees_padding)

    def trunk(self, inputs: Any) -> Tensor:
        """Returns the output of the last frozen block, or the features if nothing trains."""
        with torch.no_grad():
            return trunk_output(self._trunk, lambda: self(inputs)) if self._trunk else self(inputs)

    def trunk_identity(self) -> list[object]:
        """Returns what the trunk's output depends on besides the data, for the key of a cache."""
        return [self.base.checksum, len(self._trunk), self.library.preprocessing_key()]

    def preprocess(self, items: Sequence[Any]) -> Any:
        """Converts texts, or images given as paths or Pillow images, to the model's inputs."""
        if isinstance(self.library, TextModel):
            if isinstance(items, str) or not all(isinstance(item, str) for item in items):
                raise bl.BilevelError(f"{self.name} is a model of texts. Give it a list of texts.")
            return self.library.preprocess(items)
        assert isinstance(self.library, ImageModel)
        return replace(self.library.image, range=self.image_range and tuple(self.image_range)).tensors(items)

    def image_format(self, files: ImageFormat) -> ImageFormat:
        """Returns the model's image format, with the settings for decoding files taken from `files`."""
        assert isinstance(self.library, ImageModel)
        return self.library.image.with_decoding_of(files)

    def embed(self, items: Sequence[Any], advance: Callable[[int], object] | None = None) -> Tensor:
        """Returns the features of any number of texts or images, in their order and on the CPU.

        `advance` is called with the size of each finished batch, for a progress bar.
        """
        return embed_items(self, self.preprocess, items, advance, self.autocast)

    def fit_image_range(self, items: Sequence[Any]) -> None:
        """Sets `image_range` from these files, if they have more than 8 bits and it is not set yet."""
        if isinstance(self.library, ImageModel) and self.image_range is None:
            self.image_range = self.library.image.range_of(Path(item) for item in items if isinstance(item, str | Path))

    def tally(self) -> TextTally:
        """Returns an empty tally, which counts and reports the texts that are truncated or become unknown tokens."""
        return self.library.tally(self.name)

    def require(self, kind: str) -> None:
        """Raises unless the model takes this kind of input."""
        if self.kind != kind:
            raise bl.BilevelError(
                f"{self.name} is a model of {self.kind}, and the data are {kind}. Choose a model of {kind}, such as "
                f"{DEFAULT_MODELS[kind]}."
            )

    def save(self, folder: str | Path) -> None:
        """Writes the whole model in its own library's format, with any adapters merged."""
        wrapper = copy.deepcopy(self.library) if has_adapters(self.model) else self.library
        merge_adapters(wrapper.network)
        with quiet_libraries():
            wrapper.save(Path(folder))


def pretrained_in(module: nn.Module) -> Pretrained | None:
    """Returns the first `Pretrained` inside the module, if there is one."""
    return next((layer for layer in module.modules() if isinstance(layer, Pretrained)), None)


def _load(name: str, location: Location, size: int | None, crop: bool, prompt: str | None) -> ModelWrapper:
    """Loads the model with the wrapper that its config files call for."""
    refuse_remote_code(name, location)
    config, processor = location.settings(), location.settings("preprocessor_config.json")
    processor = processor or location.settings("processor_config.json").get("image_processor", {})
    if not config and not location.settings("modules.json"):
        raise bl.BilevelError(
            f"{name} has no config.json. Give a model that transformers, timm or sentence-transformers has saved."
        )
    if "sampling_rate" in processor:
        raise bl.BilevelError(f"{name} is a model of sound. Load it yourself, and pass that module as the backbone.")
    is_image_model = bool(processor) or "architecture" in config or "num_channels" in config
    if (prompt is not None) if is_image_model else (size is not None or not crop):
        unused = "`prompt`" if is_image_model else "`size` and `crop`"
        raise bl.BilevelError(f"{name} is a model of {'images' if is_image_model else 'texts'}. Leave {unused} out.")
    if not is_image_model:
        return TextModel(name, location, prompt)
    return (TimmModel if "architecture" in config else TransformersModel)(name, location, size, crop)
