"""`Pretrained`: a hub's or a folder's model as a backbone."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn

import bilevel_lightning as bl

from ..io.images import ImageFormat
from .base import NamedBase, OnNamedBase
from .batches import embed_items
from .hub import Location, checksum, loading, locate, quiet_libraries, refuse_remote_code
from .image_models import ImageModel, TimmModel, TransformersModel
from .lora import add_adapters, has_adapters, merge_adapters
from .patches import accepts_patch_subsets, sample_patches
from .text_models import TextModel
from .trunk import blocks_in_order, make_skippable, trunk_given, trunk_output, weights_after, weights_behind

DEFAULT_MODELS = {"images": "facebook/dinov2-small", "texts": "sentence-transformers/all-mpnet-base-v2"}
TRUNK = "trunk"
"""The key of an input that holds the trunk's output."""


class Pretrained(OnNamedBase):
    """Makes a backbone of a model from transformers, timm or sentence-transformers, with its own preprocessing.

    Choose it whenever a pretrained model exists for your kind of input. It also brings the model's own pooling.

    The image and text data modules take their preprocessing from it. It always runs without dropout and with its
    stored batch statistics. Checkpoints hold only what it trains, and name the rest.

    A plain transformers text model gets the mean over its tokens. The frozen blocks run once for each image or text,
    and their outputs are kept in the data module's `cache_dir`, up to its `trunk_gigabytes` for each part. Augmentation
    prevents that for the training images. Under a head method, an evaluation embeds each image or text once, however
    many episodes have it. For a sampler of your own, `bl.IndexedSampler` does that. Under mixed precision those
    outputs have 16 bits, and a GPU holds those of the training images if they take a quarter of its memory or less.

    Args:
        name: The model's name on the Hugging Face Hub, or its folder.
        train: "last" trains the last blocks and what follows them, "lora" adapters in those blocks, "all" everything,
            and "none" nothing.
        blocks: How many of the last blocks train, at most. More adapt further, and are slower. The default is a third
            of them, and for "lora" all.
        rank: The rank of the adapters. A higher one lets them change more.
        size: The side of the images that it sees, in place of its own. Half the side is four times as quick.
        crop: Without it the whole image is stretched to that size, where most models would cut its edges off.
        prompt: Stands before each text, in place of the model's default one.
        revision: A branch, a tag or a commit on the hub.
        patches: The share of an image's patches that a training pass keeps after the cached trunk, drawn anew each
            time. It is quicker, and guards against overfitting. It acts only on transformers that take any subset.

    Attributes:
        model: The library's own module.
        kind: "images" or "texts".
        revision: The commit that was loaded, or `None` for a folder.
        takes_any_patches: Whether `patches` acts on this model.
        autocast: The 16-bit type in which `embed` runs the model, or `None`, which it is at first, for float32.
        image_range: The values that `preprocess` takes as black and white in images of more than 8 bits.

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
    ) -> None:
        super().__init__()
        with bl.Checks(self) as check:
            check.count(blocks=blocks, rank=rank, size=size)
            check.that(train in ("last", "lora", "all", "none"), f"`train` is {train!r}; give last, lora, all or none.")
            check.that(0 < patches <= 1, f"`patches` is {patches}; give a fraction above 0, and up to 1.")
        self.image_range: Any = None
        self.patches = patches
        self.name, location = str(name), locate(str(name), revision)
        with torch.random.fork_rng([]), torch.inference_mode(False):
            torch.default_generator.manual_seed(0)  # for unused layers that the files lack
            self.library = _load(self.name, location, size, crop, prompt)
        self.model, self.kind, self.revision = self.library.network.eval(), self.library.kind, location.revision
        with torch.inference_mode(False), torch.enable_grad():
            used = self._used_weights()
            base_checksum = checksum(weight for weight in self.model.parameters() if weight in used)
            self._trunk = self._choose_trainable(train, blocks, rank, used)
        trainable = {key for key, weight in self.model.named_parameters(remove_duplicate=False) if weight.requires_grad}
        self._frozen = self.model.state_dict().keys() - trainable
        self.base = NamedBase(self.name, self.revision, base_checksum, set(self._frozen))
        self._is_cut = train == "none"
        if self._trunk:
            self._is_cut = make_skippable(self._trunk, self._example_features, self._example_features_from)
        self.takes_any_patches = bool(self._trunk and self._is_cut and self.kind == "images") and accepts_patch_subsets(
            self.trunk(self.library.example()), self._example_features_from
        )

    def _example_features(self) -> Tensor:
        return self.library.features(self.library.example())

    def _example_features_from(self, hidden: Tensor) -> Tensor:
        example = self.library.example()
        return self._after_trunk((example if isinstance(example, dict) else {}) | {TRUNK: hidden})

    def _used_weights(self) -> set[Tensor]:
        """transformers fills a weight that the files lack with random numbers, and marks those that it has read."""
        self.model.requires_grad_()
        with loading(self.name, f"model of {self.kind}", "Choose an encoder, and if you set a `size`, another one"):
            used = weights_behind(self._example_features())
        is_loaded = {key: hasattr(w, "_is_hf_initialized") for key, w in self.model.named_parameters() if w in used}
        checked = [key for key in is_loaded if self.kind == "images" or key.startswith("0.")]
        if any(is_loaded.values()) and (missing := [key for key in checked if not is_loaded[key]]):
            raise bl.BilevelError(
                f"{self.name} lacks {len(missing)} of its weights, such as {missing[0]}. Get it again."
            )
        return used

    def _choose_trainable(self, train: str, count: int | None, rank: int, used: set[Tensor]) -> list[nn.Module]:
        """Gives the blocks that stay frozen."""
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
        """Its model always evaluates. But each episode draws its own `patches`."""
        return type(self) is Pretrained and not (self.training and self.patches < 1 and self.takes_any_patches)

    def forward(self, inputs: Any) -> Tensor:
        """One row of features for each of the inputs that `preprocess` gives."""
        if isinstance(inputs, Mapping) and TRUNK in inputs:
            # A run takes an eager step after each change of what is frozen.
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
        return self.library.features(inputs)

    def _after_trunk(self, inputs: Mapping[str, Tensor]) -> Tensor:
        hidden = inputs[TRUNK]
        if not self._trunk:
            return hidden
        others = {key: value for key, value in inputs.items() if key != TRUNK}
        with trunk_given(hidden):
            return self.library.features(self.library.inputs_for_skipped_trunk(hidden, others))

    def has_fixed_trunk(self) -> bool:
        """Whether `trunk` can be computed once, and given in the place of the inputs."""
        self.base.discard_trainable(self.model)
        return self._is_cut and self.base.keys == self._frozen

    def trunk(self, inputs: Any) -> Tensor:
        """The output of the last frozen block, or the features if nothing trains."""
        with torch.no_grad():
            return trunk_output(self._trunk, lambda: self(inputs)) if self._trunk else self(inputs)

    def trunk_identity(self) -> list[object]:
        return [self.base.checksum, len(self._trunk), self.library.preprocessing_key()]

    def preprocess(self, items: Sequence[Any]) -> Any:
        """Texts, or images as paths or as Pillow's, in the form that the model takes."""
        if isinstance(self.library, TextModel):
            if isinstance(items, str) or not all(isinstance(item, str) for item in items):
                raise bl.BilevelError(f"{self.name} is a model of texts. Give it a list of texts.")
            return self.library.preprocess(items)
        return replace(self.library.image, range=self.image_range and tuple(self.image_range)).tensors(items)

    def image_format(self, files: ImageFormat) -> ImageFormat:
        """The model's own, with what `files` says of reading the files themselves."""
        assert isinstance(self.library, ImageModel)
        return self.library.image.with_decoding_of(files)

    def embed(self, items: Sequence[Any], advance: Callable[[int], None] | None = None) -> Tensor:
        """The features of any number of texts or images, in their order and on the CPU. `advance` counts them."""
        return embed_items(self, self.preprocess, items, advance, self.autocast)

    def fit_image_range(self, items: Sequence[Any]) -> None:
        """Sets `image_range` to suit these files, if they have more than 8 bits and it is not set yet."""
        if isinstance(self.library, ImageModel) and self.image_range is None:
            self.image_range = self.library.image.range_of(Path(item) for item in items if isinstance(item, str | Path))

    def count_cut(self, items: Sequence[Any]) -> int:
        """How many texts are longer than the model takes."""
        return self.library.count_cut(items)

    def truncation_messages(self, count: int, role: str = "") -> list[str]:
        texts = f"{count:,} {role} {'text was' if count == 1 else 'texts were'}".replace("  ", " ")
        return [f"{texts} cut to the model's length of {self.model.max_seq_length} tokens."] if count else []

    def require(self, kind: str) -> None:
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
    return next((layer for layer in module.modules() if isinstance(layer, Pretrained)), None)


def _load(name: str, location: Location, size: int | None, crop: bool, prompt: str | None) -> ImageModel | TextModel:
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
