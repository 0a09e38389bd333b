"""Every public name is explained, with an example that runs."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from support.files import write_cifar, write_classes, write_idx, write_mini_imagenet, write_texts
from support.pretrained import write_many_topics
from torch.utils.data import TensorDataset

import bilevel_lightning as bl
import bilevel_tasks as tasks
from bilevel_lightning.cli.keys import descriptions, parameters

PUBLIC = {name: getattr(package, name) for package in (bl, tasks) for name in package.__all__}
IMPORTS = {"bl": bl, "tasks": tasks, "lightning": lightning, "np": np, "torch": torch, "nn": torch.nn}
IMPORTS |= {"Path": Path, "TensorDataset": TensorDataset}
FILES = {
    "my-images": lambda path: write_classes(path, [str(number) for number in range(25)]),
    "my-texts.csv": write_many_topics,
    "data/cifar100": write_cifar,
    "data/miniimagenet": write_mini_imagenet,
    "data/mnist": write_idx,
    "data/text": write_texts,
}
SLOW = ("sentence-transformers/", "distilbert/", "# after", "data/cifar100")
NEVER_BUILT = (
    "Episode",
    "InParts",
    "Labeller",
    "Method",
    "SharedProblem",
    "SolverState",
    "Stride",
    "Update",
)  # from settings


def marked(name):
    is_slow = any(word in PUBLIC[name].__doc__ for word in SLOW)
    return pytest.param(name, marks=[pytest.mark.slow] if is_slow else [])


@pytest.mark.parametrize("name", [marked(name) for name in PUBLIC])
def test_the_example_runs(name, cli):
    text = PUBLIC[name].__doc__
    for path, write in FILES.items():
        if f'"{path}"' in text:
            write(Path(path))
    for command in re.findall("# after `(.*)`", text):
        cli(*command.split())
    if "sentence-transformers/" in text or "distilbert/" in text:
        importlib.import_module("sentence_transformers")  # which prints a line when W&B is offline
    example, report = doctest.DocTestParser().get_doctest(text, dict(IMPORTS), name, None, 0), []
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example, out=report.append)
    assert failed == 0 < attempted, "".join(report)


def test_every_argument_is_explained():
    unexplained = []
    for name, thing in PUBLIC.items():
        if inspect.isfunction(thing):
            unexplained += [
                f"{name}.{key}" for key in inspect.signature(thing).parameters if f" {key}: " not in thing.__doc__
            ]
        elif name not in NEVER_BUILT and not issubclass(thing, BaseException):
            explained = descriptions(thing)
            unexplained += [f"{name}.{key}" for key in parameters(thing) if len(explained.get(key, "").split()) < 2]
    assert unexplained == []
