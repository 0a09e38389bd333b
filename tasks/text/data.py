"""The data module of `Mixture`: sources of text to train on, and a target text to do well on."""

import difflib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
from lightning.pytorch.utilities import rank_zero_warn
from torch import nn
from torch.utils.data import IterableDataset

import bilevel_lightning as bl

from ..io.cache import cache_folder, digest
from ..pretrained.causal_lm import Bytes, PretrainedTokenizer, Tokenizer
from .sources import named_texts
from .streams import EvenStreams, MixedStreams, windows_of
from .tokens import Tokens, tokenised
from .windows import EvenWindows, MixedWindows, TargetWindows

_SAMPLED_TOKENS, _MAX_UNKNOWN = 2**16, 0.1  # A warning comes if a larger share of a text's first tokens is unknown.


@runtime_checkable
class HasTokenizer(Protocol):
    """A module that brings the tokenizer for its texts. Any other module gets bytes."""

    tokenizer: Tokenizer


@runtime_checkable
class ChecksData(Protocol):
    """A module that can refuse unsuitable data before the texts are tokenised."""

    def check_data(self, data: "TextSources") -> None: ...


@runtime_checkable
class HasMixture(Protocol):
    """A module that says how much of each source to draw."""

    def mixture(self) -> dict[str, float]: ...


class TextSources(bl.BilevelData):
    """The data module of `Mixture`. It reads the folders `train`, `val` and `test`, which hold named texts.

    Every name in `train` but the target is a source. The upper loss and the validation are on the
    target's `val` text. The tokenizer is the model's.

    Documents are joined by newlines, with no special token between them. Each text is tokenised once into a cache,
    which may be larger than memory. A name's text may come in these forms:

    - `NAME.txt` or `NAME.md` is one document.
    - `NAME.jsonl` has one document to a line, of up to 67 million characters. A text that is null counts as empty.
    - `NAME.json` is the same, or one list of such records, of up to 268 million characters.
    - `NAME.parquet`, `.csv`, `.tsv` or `.xlsx` has one document to a row.
    - A folder `NAME` gives all such files below it, in the order of their names.
    - Text, CSV and JSON may be compressed as .gz, .zst, .bz2 or .xz. .zst needs the `text` extra, and Parquet and .xlsx
      the `data` extra.

    Text is UTF-8, or UTF-16 or UTF-32 with a byte-order mark, with any line ending. A legacy code page is refused, and
    so is a source that is shorter than a window. Other files, a `README.md`, JSON that describes a corpus, a sheet
    without the column and an archive beside its unpacked copy are left out with a warning. Hidden files are skipped. A
    resumed run reads only the file formats that were supported when it began.

    A source may also be one of `streams`. It is tokenised as it is read, into consecutive windows, and nothing of it is
    cached. The folder `train` is then optional.

    Args:
        root: The folder that contains `train`, `val` and `test`.
        target: The name of the target text in `val` and `test`.
        context: The number of tokens that are predicted in one window. Memory grows with it.
        field: The key of the text in a record, or its column.
        cache_dir: The folder of the token cache. The default is the user's cache folder.
        seed: The seed of the batches. The default is that of `seed_everything`, or 0.
        streams: Further sources by name, each an `IterableDataset` or a streaming set of Hugging Face. A row is one
            document: a text, or a record with the text in `field`.

    Examples:
        >>> data = tasks.TextSources("data/text", target="catalan", context=16)
        >>> data.prepare_for(tasks.Mixture())
        >>> data.prepare_data()
        >>> data.setup("fit")
        >>> data.has_test()
        True
    """

    def __init__(
        self,
        root: str = "data/text",
        target: str = "catalan",
        context: int = 32,
        field: str = "text",
        cache_dir: str | None = None,
        seed: int | None = None,
        streams: dict[str, IterableDataset[Any]] | None = None,
    ) -> None:
        super().__init__(seed=seed)
        with bl.Checks(self) as check:
            check.count(context=context)
            check.instance(Mapping, streams=streams)
            for name, stream in streams.items() if isinstance(streams, Mapping) else ():
                check.that(
                    isinstance(stream, IterableDataset),
                    f"The stream {name!r} is a {type(stream).__name__}; give an `IterableDataset`.",
                )
                check.that(name.casefold() != target.casefold(), f"The stream {name!r} is the target; leave it out.")
        self.root, self.target, self.context, self.field = Path(root).expanduser(), target, context, field
        self.cache_dir, self._streams = cache_dir, dict(sorted((streams or {}).items()))
        self.tokenizer: Tokenizer = Bytes()
        self.texts: dict[str, Tokens] = {}
        self._names: list[str] = []
        self._formats = 3

    def prepare_for(self, module: nn.Module) -> None:
        if isinstance(module, HasTokenizer):
            self.tokenizer = module.tokenizer
        if isinstance(module, ChecksData):
            module.check_data(self)

    def source_files(self) -> dict[str, list[Path]]:
        """Returns the files of each source, which is every name in `train` but the target."""
        if self._streams and not (self.root / "train").exists():
            return {}
        files = named_texts(self.root / "train", self.field, self._formats)
        for name in [name for name in files if name.casefold() == self.target.casefold()]:
            del files[name]
        if twice := sorted(files.keys() & self._streams.keys()):
            raise bl.BilevelError(f"{twice[0]!r} is both a stream and a text in {self.root / 'train'}. Rename one.")
        if not files and not self._streams:
            raise bl.BilevelError(f"{self.root / 'train'} has no source but the target. Add a NAME.txt for each.")
        return files

    def source_names(self) -> list[str]:
        """Returns the sources in the order of the mixture's weights: the files, and then the streams."""
        return self._names or [*self.source_files(), *self._streams]

    def setup(self, stage: str) -> None:
        if self.trainer is not None:
            self.prepare_for(self.trainer.lightning_module)
        val, test = (TargetWindows([self._target(part)], self.context) for part in ("val", "test"))
        self.texts = {name: self._read("train", name, files) for name, files in self.source_files().items()}
        self._names = [*self.texts, *self._streams]
        self.mixed = MixedWindows(list(self.texts.values()), self.context)
        even = EvenWindows(self.mixed.texts, self.context, len(self._streams))
        if self._streams:
            windows = {
                name: windows_of(stream, name, self.field, self.tokenizer, self.context)
                for name, stream in self._streams.items()
            }
            plain = MixedStreams(self.mixed, windows, self._mixture)
            self.use(EvenStreams(even, windows), val, val, test, plain=plain)
        else:
            self.use(even, val, val, test, plain=self.mixed)
        self._checksums = [[name, text.checksum] for name, text in self.texts.items()], val.texts[0].checksum
        self._held_out = val.texts[0], test.texts[0]

    def _mixture(self) -> np.ndarray:
        """Returns the weights by which the next step draws from the sources."""
        module = self.trainer and self.trainer.lightning_module
        if not isinstance(module, HasMixture):
            raise bl.BilevelError("Streams of text are drawn by a module's `mixture()`. Train them with `Mixture`.")
        return np.array(list(module.mixture().values()))

    def follow(self, state: dict[str, Any], *, training: bool) -> None:
        self._formats = state.get("formats", 1)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"formats": self._formats}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restores the state. A Trainer calls this after `setup`, so `setup` runs again if the formats differ."""
        if self.trainer is not None and state_dict.get("formats", 1) != self._formats:
            self.follow(state_dict, training=True)
            self.setup("fit")
        super().load_state_dict(state_dict)

    def fingerprint(self) -> str:
        tokens = sum(text.count for text in self.texts.values())
        streams = f", and the streams {', '.join(self._streams)}" if self._streams else ""
        return f"{len(self.texts)} sources with {tokens:,} tokens, checksum {digest(self._checksums)[:12]}{streams}"

    def held_out_fingerprint(self) -> str:
        return f"a test text with the checksum {digest(self._held_out[1].checksum)[:12]}"

    def describe(self) -> list[str]:
        counts = {name: f"{text.count:,}" for name, text in self.texts.items()}
        sources = ", ".join(f"{name} {counts.get(name, '(a stream)')}" for name in self.source_names())
        val, test = (text.count for text in self._held_out)
        return [f"train: tokens of {sources}", f"val: {val:,} tokens of {self.target}", f"test: {test:,} tokens"]

    def _target(self, part: str) -> Tokens:
        texts = named_texts(self.root / part, self.field, self._formats)
        if self.target not in texts:
            nearest = difflib.get_close_matches(self.target, texts, 20, 0)
            raise bl.BilevelError(
                f"{self.root / part} has no text for the target {self.target!r}. Add {self.target}.txt there"
                + (f", or set `data.target` to one of: {', '.join(nearest)}." if nearest else ".")
            )
        return self._read(part, self.target, texts[self.target])

    def _read(self, part: str, name: str, files: list[Path]) -> Tokens:
        text = tokenised(files, self.field, self.tokenizer, cache_folder(self.cache_dir))
        remedy = "Add text to it" + (", remove it" if part == "train" else "")
        if text.blank:
            raise bl.BilevelError(f"The text {name!r} in {self.root / part} is empty. {remedy.replace(',', ', or')}.")
        if text.count < self.context and part != "test":
            raise bl.BilevelError(
                f"The text {name!r} in {self.root / part} has {text.count} tokens, fewer than one window of "
                f"{self.context}. {remedy}, or lower `data.context`."
            )
        unknown = self.tokenizer.inner.unk_token_id if isinstance(self.tokenizer, PretrainedTokenizer) else None
        if unknown is not None and (share := (text.array[1:_SAMPLED_TOKENS] == unknown).mean()) > _MAX_UNKNOWN:
            rank_zero_warn(
                f"{share:.0%} of the first tokens of the text {name!r} in {self.root / part} are the unknown token, so "
                "its loss says little. Choose a model whose vocabulary has its language."
            )
        return text
