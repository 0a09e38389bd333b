"""Which files of a model's folder its library reads.

The one list decides what is downloaded, whether a cached model is whole, and what the checksum of its settings covers.
"""

import json
import zlib
from collections.abc import Iterator, Mapping
from enum import Enum, auto
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Literal, NamedTuple

import bilevel_lightning as bl

Use = Literal["backbone", "language model", "tokenizer"]
"""What is loaded from the folder."""

_WEIGHTS = ("model.safetensors", "model.safetensors.index.json", "pytorch_model.bin", "pytorch_model.bin.index.json")
_TIMM_WEIGHTS = ("model.safetensors", "pytorch_model.bin", "pytorch_model.pth", "model.pth")
_ADAPTER_WEIGHTS = ("adapter_model.safetensors", "adapter_model.bin")
_PROCESSORS = ("preprocessor_config.json", "processor_config.json")
_TOKENIZER_SETTINGS = ("tokenizer.json", "special_tokens_map.json", "added_tokens.json", "chat_template.jinja")
_VOCABULARIES = (  # These are the `vocab_files_names` of transformers' tokenizers.
    *("vocab.txt", "vocab.json", "merges.txt", "tokenizer.model", "tiktoken.model", "tekken.json", "spiece.model"),
    *("sentencepiece.bpe.model", "sentencepiece.model", "spm.model", "spm_char.model", "source.spm", "target.spm"),
    *("target_vocab.json", "vocab-src.json", "vocab-tgt.json", "bpe.codes", "dict.txt", "entity_vocab.json"),
    *("byte_maps.json", "emoji.json", "normalizer.json", "prophetnet.tokenizer", "word_*.json"),
)
_WITHOUT_VOCABULARY = ("ByT5Tokenizer", "CanineTokenizer", "PerceiverTokenizer")
_WITHOUT_WEIGHTS = ("Pooling", "Normalize", "Dropout", "Router", "Asym", "BoW", "WordWeights")
_BOOKKEEPING = ("transformers_version", "__version__", "_name_or_path", "name_or_path", "is_local")


class Need(Enum):
    """When a cached model must have a file in order to be whole."""

    ALWAYS = auto()
    UNLESS_KNOWN_ABSENT = auto()
    IF_LISTED = auto()
    """If the cache has the list of the repository's files, and the file is on it."""
    NEVER = auto()
    """The library's own download may leave the file out, and loading fails if it is needed after all."""


class Wanted(NamedTuple):
    """A file that a library reads.

    Attributes:
        patterns: Its possible paths, of which the library takes the first that exists.
        need: When a whole model must have it.
        holds_weights: Whether it holds weights or their index, and no settings.
    """

    patterns: tuple[str, ...]
    need: Need = Need.IF_LISTED
    holds_weights: bool = False

    def found_in(self, folder: Path) -> list[Path]:
        """Returns the files of the first pattern that matches any."""
        matches = (sorted(filter(Path.is_file, folder.glob(pattern))) for pattern in self.patterns)
        return next(filter(None, matches), [])


def read_settings(path: Path) -> Any:
    """Returns the content of a JSON file, or `{}` if it is absent."""
    try:
        return json.loads(bl.read_text(path)) if path.is_file() else {}
    except json.JSONDecodeError as error:
        raise bl.BilevelError(f"{path} is damaged ({error}). Save or download it again.") from None


def first_files(use: Use) -> list[str]:
    """Returns the files whose content decides which others are read."""
    return ["config.json", *(["modules.json", *_PROCESSORS] if use == "backbone" else [])]


def wanted_files(folder: Path, use: Use) -> Iterator[Wanted]:
    """Yields the files that are read, as far as those in the folder tell. An index that arrives names further ones."""
    if use == "tokenizer":
        yield Wanted(("config.json",))
        yield from _tokenizer(folder, "")
    elif use == "language model":
        yield Wanted(("generation_config.json",), Need.NEVER)
        yield from _network(folder, "")
        yield from _tokenizer(folder, "")
    elif modules := read_settings(folder / "modules.json"):
        yield from (Wanted((name,)) for name in ("modules.json", "config_sentence_transformers.json"))
        for module in modules:
            yield from _sentence_module(folder, module["path"], module["type"])
    else:
        traces = [*folder.glob("*sentence_*.json"), *folder.glob("*_Pooling")]
        is_of_sentences = traces or folder.parent.parent.name.startswith("models--sentence-transformers--")
        yield Wanted(("modules.json",), Need.UNLESS_KNOWN_ABSENT if is_of_sentences else Need.IF_LISTED)
        yield from _encoder(folder, "")


def _sentence_module(folder: Path, path: str, class_path: str) -> Iterator[Wanted]:
    """Yields the files of one module of a sentence-transformers model."""
    prefix, kind = f"{path}/" if path else "", class_path.rpartition(".")[2]
    if kind in ("Transformer", "CLIPModel"):
        yield Wanted((f"{prefix}sentence_*_config.json",))
        yield from _encoder(folder, prefix)
        yield from _tokenizer(folder, prefix)  # It reads a tokenizer beside an image processor too.
        return
    yield Wanted((f"{prefix}config.json",), Need.ALWAYS if kind in ("Pooling", "Dense") else Need.IF_LISTED)
    yield Wanted((f"{prefix}*_config.json",) if path else ("router_config.json",))
    yield Wanted((f"{prefix}tokenizer.json",))
    if kind not in _WITHOUT_WEIGHTS:
        yield from _weights(folder, prefix, _WEIGHTS, Need.UNLESS_KNOWN_ABSENT)
    if kind in ("Router", "Asym"):
        routes = read_settings(folder / prefix / "router_config.json") or read_settings(folder / prefix / "config.json")
        for name, inner_class in routes.get("types", {}).items():
            yield from _sentence_module(folder, prefix + name, inner_class)


def _encoder(folder: Path, prefix: str) -> Iterator[Wanted]:
    if "architecture" in read_settings(folder / prefix / "config.json"):  # A timm model has this key.
        yield Wanted((f"{prefix}config.json",), Need.ALWAYS)
        yield from _weights(folder, prefix, _TIMM_WEIGHTS)
        return
    yield from _network(folder, prefix)
    yield from (Wanted((prefix + name,)) for name in _PROCESSORS)
    if not any((folder / prefix / name).is_file() for name in _PROCESSORS):
        yield from _tokenizer(folder, prefix)


def _network(folder: Path, prefix: str) -> Iterator[Wanted]:
    has_adapter = (folder / prefix / "adapter_config.json").is_file()
    need = Need.IF_LISTED if has_adapter else Need.ALWAYS
    yield Wanted((f"{prefix}config.json",), need)
    yield Wanted((f"{prefix}adapter_config.json",))
    if has_adapter:
        yield from _weights(folder, prefix, _ADAPTER_WEIGHTS)
    if has_adapter or (folder / prefix / "config.json").is_file():
        named = read_settings(folder / prefix / "config.json").get("transformers_weights")
        yield from _weights(folder, prefix, (named,) if named else _WEIGHTS, need)


def _weights(folder: Path, prefix: str, names: tuple[str, ...], need: Need = Need.ALWAYS) -> Iterator[Wanted]:
    yield (weights := Wanted(tuple(prefix + name for name in names), need, holds_weights=True))
    for index in (file for file in weights.found_in(folder) if file.suffix == ".json"):
        shards = sorted(set(read_settings(index)["weight_map"].values()))
        yield from (Wanted((prefix + shard,), Need.ALWAYS, holds_weights=True) for shard in shards)


def _tokenizer(folder: Path, prefix: str) -> Iterator[Wanted]:
    config = read_settings(folder / prefix / "tokenizer_config.json")
    yield Wanted((f"{prefix}tokenizer_config.json",), Need.UNLESS_KNOWN_ABSENT)
    yield from (Wanted((prefix + name,)) for name in (*_TOKENIZER_SETTINGS, "additional_chat_templates/*.jinja"))
    yield from (Wanted((prefix + name,), Need.NEVER) for name in config.get("fast_tokenizer_files", ()))
    need = Need.NEVER if (folder / prefix / "tokenizer.json").is_file() else Need.IF_LISTED
    yield from (Wanted((prefix + name,), need) for name in _VOCABULARIES)
    if config.get("tokenizer_class") not in _WITHOUT_VOCABULARY:
        yield Wanted(tuple(prefix + name for name in ("tokenizer.json", *_VOCABULARIES)), Need.UNLESS_KNOWN_ABSENT)


def is_cut_short(file: Path, size: int) -> bool:
    """Returns whether a file of weights has fewer bytes than its repository lists. A user may edit other files."""
    return file.suffix in (".safetensors", ".bin", ".pth") and file.is_file() and file.stat().st_size < size


def lacking_files(snapshot: Path, use: Use, sizes: Mapping[str, int] | None) -> Iterator[str]:
    """Yields the files without which a snapshot in the Hub's cache is only a part of its model.

    `sizes` has the size of each file in the repository, if the cache holds that list.
    """
    known_absent = snapshot.parent.parent / ".no_exist" / snapshot.name  # The client marks each file that it missed.
    for wanted in wanted_files(snapshot, use):
        if wanted.need is Need.NEVER:
            continue
        found = [file.relative_to(snapshot).as_posix() for file in wanted.found_in(snapshot)]
        listed = {
            name: size
            for pattern in wanted.patterns
            for name, size in (sizes or {}).items()
            if fnmatchcase(name, pattern) and name.count("/") == pattern.count("/")
        }
        yield from (name for name in found if is_cut_short(snapshot / name, listed.get(name, 0)))
        if not found or len(wanted.patterns) == 1:
            yield from (name for name in listed if name not in found)
        is_unknown = sizes is None and not all((known_absent / pattern).exists() for pattern in wanted.patterns)
        if not found and (wanted.need is Need.ALWAYS or (wanted.need is Need.UNLESS_KNOWN_ABSENT and is_unknown)):
            yield wanted.patterns[0]


def settings_checksum(folder: Path, use: Use) -> str:
    """Returns a checksum of the files that are read beside the weights. The layout of a JSON config does not count.

    Checkpoints store it, so a file that joins the list above must have `Need.NEVER`, which leaves it out.
    """
    wanted = (file for file in wanted_files(folder, use) if not file.holds_weights and file.need is not Need.NEVER)
    value = 0
    for path in sorted({path for file in wanted for path in file.found_in(folder)}):
        content = path.read_bytes()
        if "config" in path.name and isinstance(config := read_settings(path), dict):
            content = json.dumps({key: config[key] for key in config.keys() - _BOOKKEEPING}, sort_keys=True).encode()
        value = zlib.crc32(content, zlib.crc32(path.relative_to(folder).as_posix().encode(), value))
    return f"{value:08x}"
