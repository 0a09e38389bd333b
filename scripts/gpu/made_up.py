"""Made-up data in the real formats, and models of the real sizes with random weights."""

import csv
import io
import pickle
import string
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from support import files

from bilevel_lightning.cli.configs import load
from bilevel_tasks import FC100, CifarFS

_WORDS = [f"w{number}" for number in range(500)]
_TINY = {"hidden_size": 16, "num_hidden_layers": 3, "num_attention_heads": 2}


def texts(count: int) -> list[str]:
    """Four short texts to each long one."""
    rng = np.random.default_rng(0)
    lengths = (rng.integers(4, 20) if number % 5 else rng.integers(30, 90) for number in range(count))
    return [" ".join(rng.choice(_WORDS, length)) for length in lengths]


@dataclass(frozen=True)
class Inputs:
    """Writes all that the bundled configs read into `folder`, and points each config at it.

    With `small`, the networks and the batches are tiny, so that a CPU gets through all of them.
    """

    folder: Path
    small: bool

    def write_data(self) -> None:
        folder = self.folder
        files.write_classes(folder / "images", [f"class {number}" for number in range(40)], count=16)
        files.write_mini_imagenet(folder / "miniimagenet", classes=20, count=16)
        files.write_idx(folder / "mnist")
        files.write_texts(folder / "text")
        _write_cifar(folder / "cifar100" / "cifar-100-python")
        _write_omniglot(folder / "omniglot")
        rows = [(text, f"topic {number % 40}") for number, text in enumerate(texts(600))]
        for name, part in (("texts.csv", rows[:400]), ("trusted.csv", rows[400:]), ("few.csv", rows[:32])):
            with (folder / name).open("w", newline="") as file:
                csv.writer(file).writerows([("text", "label"), *part])

    def write_models(self) -> None:
        """They have the sizes of DINOv2-small, MiniLM-L6 and distilgpt2."""
        import tokenizers
        import transformers

        vision, encoder, language = (self.folder / name for name in ("vision", "encoder", "language"))
        small = _TINY if self.small else {"hidden_size": 384, "num_attention_heads": 6}
        transformers.Dinov2Model(transformers.Dinov2Config(image_size=518, patch_size=14, **small)).save_pretrained(
            vision
        )
        side = 28 if self.small else 224
        sizes = {"size": {"shortest_edge": side * 8 // 7}, "crop_size": {"height": side, "width": side}}
        transformers.BitImageProcessor(**sizes).save_pretrained(vision)

        tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *string.ascii_lowercase, *_WORDS]
        transformers.BertTokenizer(vocab={token: place for place, token in enumerate(tokens)}).save_pretrained(encoder)
        small = _TINY if self.small else {"hidden_size": 384, "num_hidden_layers": 6}
        config = transformers.BertConfig(intermediate_size=4 * small["hidden_size"], **small)
        transformers.BertModel(config).save_pretrained(encoder)

        splitter = tokenizers.ByteLevelBPETokenizer()
        splitter.train_from_iterator(texts(400), 600, special_tokens=["<e>"], show_progress=False)
        transformers.PreTrainedTokenizerFast(tokenizer_object=splitter._tokenizer, eos_token="<e>").save_pretrained(
            language
        )
        small = {"n_embd": 16, "n_layer": 3, "n_head": 2, "vocab_size": 600} if self.small else {"n_layer": 6}
        config = transformers.GPT2Config(bos_token_id=0, eos_token_id=0, **small)
        transformers.GPT2LMHeadModel(config).save_pretrained(language)

    def job(self, name: str) -> tuple[list[str], dict[str, Any]]:
        """Returns the configs with which a bundled one runs, and the settings for these inputs."""
        kind = load(name).kind
        task = {"lora": "mixture-pretrained", "sharded": "mixture", "wandb": "glyphs"}.get(name)
        task = task or {"method": "glyphs", "solver": "weight-decay"}.get(kind or "", name)
        settings = self._settings(task) | (self._shrunk(task) if self.small else {})
        return list(dict.fromkeys([task, name])), settings

    def _settings(self, task: str) -> dict[str, Any]:
        folder, few = self.folder, {"data.val_episodes": 4, "data.test_episodes": 4}
        if task in ("toy", "sinusoid", "glyphs"):
            return {} if task == "toy" else few
        if task.startswith(("cleaning", "weight-decay", "class-weights")):
            sizes = {"data.root": folder / "mnist", "data.lower_size": 200, "data.upper_size": 50}
            return sizes | ({"model.samples": 200} if task.startswith("cleaning") else {})
        if task.startswith("mixture"):
            return {"data.root": folder / "text"} | (
                {} if task == "mixture" else {"model.pretrained": folder / "language"}
            )
        if task == "selection":
            tables = {"data.train": folder / "texts.csv", "data.target": folder / "trusted.csv"}
            return tables | {"model.pretrained": folder / "encoder"}
        if task == "scores":
            rows = dict.fromkeys(("data.train", "data.target"), folder / ("few.csv" if self.small else "texts.csv"))
            return rows | {"model.pretrained": folder / "language"}
        roots = {"omniglot": "omniglot", "cifar": "cifar100", "fc100": "cifar100", "miniimagenet": "miniimagenet"}
        root = (roots | {"texts": "texts.csv"}).get(task.partition("-")[0], "images")
        models = {"pretrained": "vision", "cifar-fs-dinov2": "vision", "texts": "encoder"}
        backbone = {"model.backbone.name": folder / models[task]} if task in models else {}
        return few | backbone | {"data.root": folder / root}

    def _shrunk(self, task: str) -> dict[str, Any]:
        if task.startswith("mixture"):
            return {"data.context": 8, "model.solver.lower_steps": 2}
        if task in ("scores", "cifar-fs-dinov2"):
            return {"model.solver.lower_steps": 2} if task == "scores" else {"model.backbone.size": 28}
        images = {"data.image.size": 16} if task == "images" or task.endswith("imagenet") else {}
        if task in ("cifar-fs", "fc100") or task.endswith("imagenet"):
            return images | {"model.backbone.widths": [4] * 4, "data.train_ways": 2}
        convolutional = task.startswith(("omniglot", "glyphs", "images", "cifar-fs-conv4"))
        return images | {"model.backbone.width": 4, "data.train_ways": 5} if convolutional else {}


def _write_cifar(folder: Path) -> None:
    """It has the real names of the classes and superclasses that are held out."""
    names, groups = ([name for _, listed in kind._HELD_OUT for name in listed.split()] for kind in (CifarFS, FC100))
    names += [f"class {number}" for number in range(len(names), 100)]
    groups += [f"group {number}" for number in range(len(groups), 20)]
    contents: dict[str, Any] = {"meta": {"fine_label_names": names, "coarse_label_names": groups}}
    for half, numbers in (("train", range(15)), ("test", range(15, 20))):
        pairs = [(kind, number) for number in numbers for kind in range(100)]
        contents[half] = {
            "data": np.stack([np.asarray(files.picture(*pair, side=32)).transpose(2, 0, 1).ravel() for pair in pairs]),
            "fine_labels": [kind for kind, _ in pairs],
            "coarse_labels": [kind // 5 for kind, _ in pairs],
        }
    folder.mkdir(parents=True)
    for name, content in contents.items():
        (folder / name).write_bytes(pickle.dumps(content, 2))


def _write_omniglot(folder: Path) -> None:
    folder.mkdir()
    for half, count, held_out in (("images_background", 964, "Hebrew"), ("images_evaluation", 659, "Tibetan")):
        with zipfile.ZipFile(folder / f"{half}.zip", "w") as archive:
            for character in range(count):
                files.picture(count + character, 0, side=28).convert("L").save(content := io.BytesIO(), "PNG")
                alphabet = held_out if character < 100 else half
                for drawing in range(20):
                    archive.writestr(f"{half}/{alphabet}/character{character}/{drawing}.png", content.getvalue())
