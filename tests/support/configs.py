"""Small data for each bundled config."""

from pathlib import Path

from bilevel_lightning.cli.configs import bundled_configs, load

from .files import write_cifar, write_classes, write_idx, write_mini_imagenet, write_texts
from .image_forms import samples_of, write_tars

FEW = ["--data.val_episodes=2", "--data.test_episodes=2"]
SMALL = [*FEW, "--data.ways=2", "--data.queries=1", "--data.train_ways=2", "--data.train_queries=1"]
IDX = ["--data.lower_size=200", "--data.upper_size=50"]
NARROW = "--model.backbone.widths=[4, 4, 4, 4]"
METHODS = sorted(name for name in bundled_configs() if load(name).kind == "method")
SOLVERS = {name for name in bundled_configs() if load(name).kind == "solver"}


def arguments(name, request):
    data = Path("data")
    if name.startswith("omniglot"):
        return [*FEW, f"--data.root={request.getfixturevalue('real_data') / 'omniglot'}", "--data.download=false"]
    if name == "images":
        return [*SMALL, f"--data.root={write_classes(data, list('abcdefghij'))}", "--data.image.size=20"]
    if name in ("pretrained", "texts", "cifar-fs-dinov2"):
        from .pretrained import write_many_topics

        model = request.getfixturevalue("tiny_models")["text" if name == "texts" else "image"]
        if name == "cifar-fs-dinov2":
            return [
                *SMALL,
                f"--data.root={write_cifar(data)}",
                f"--model.backbone.name={model}",
                "--model.backbone.size=16",
            ]
        root = write_many_topics("data.csv") if name == "texts" else write_classes(data, list("abcdefghij"))
        return [*SMALL, f"--data.root={root}", f"--model.backbone.name={model}"]
    if name in ("selection", "scores"):
        from .pretrained import topic_texts, write_table

        count = 20 if name == "selection" else 3
        rows = {"train": topic_texts(count), "target": topic_texts(count, seed=1)}
        files = [f"--data.{part}={write_table(f'{part}.csv', texts)}" for part, texts in rows.items()]
        model = f"--model.pretrained={request.getfixturevalue('tiny_models')['text']}"
        return [*files, model, *["--model.solver.lower_steps=3"] * (name == "scores")]
    if name in ("imagenet", "tieredimagenet"):
        root = write_tars(data, samples_of(write_classes(Path("loose"), list("abcdefghij"))))
        return [*SMALL, f"--data.root={root}", "--data.image.size=16", "--data.cache=false", NARROW]
    if name == "miniimagenet":
        return [*SMALL, f"--data.root={write_mini_imagenet(data)}", "--data.image.size=20", NARROW]
    if name in ("cifar-fs", "cifar-fs-conv4", "fc100"):
        return [*SMALL, f"--data.root={write_cifar(data)}", *[NARROW] * (name != "cifar-fs-conv4")]
    if name.startswith(("mixture", "lora")):
        return [f"--data.root={write_texts(data)}", "--data.context=8", "--model.solver.lower_steps=2"]
    if name.startswith(("cleaning", "weight-decay", "class-weights")) or name in SOLVERS:
        return [*IDX, f"--data.root={write_idx(data)}", *["--model.samples=200"] * name.startswith("cleaning")]
    return [] if name == "toy" else FEW
