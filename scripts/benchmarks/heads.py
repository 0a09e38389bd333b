"""The implicit head against ProtoNet on CIFAR-FS at 5 shots, through `compare`: only the method differs."""

from dataclasses import replace
from functools import partial

from bilevel_lightning.cli.compare import OWN, Problem
from bilevel_lightning.runs import standings
from bilevel_lightning.runs.comparison import Contender, compare
from bilevel_lightning.runs.trials import Curve, Terms

from .cifar import CONFIG
from .common import Options

SECONDS = 60
METHODS = {
    "LogisticHead": ["--model.method.penalty=0.3", "--model.method.scale=4", "--model.method.bias=true"],
    "ProtoNet": ["--model.method=ProtoNet", "--model.method.scale=6"],
}


def _at_the_end(contender: Contender, sizes: dict[str, float], seed: int, curve: Curve) -> None:
    curve.brief = True
    contender.run(sizes, seed, curve)


def run(options: Options) -> str:
    common = ["--config", CONFIG, f"--data.root={options.data / 'cifar100'}", f"--trainer.accelerator={options.device}"]
    common += ["--trainer.devices=1", "--model.solver.large_batch=1", "--model.solver.upper_lr=0.012"]
    common += ["--data.shots=5", "--data.train_ways=20", "--data.train_shots=5", "--data.val_episodes=200"]
    found = {name: Problem([*common, *flags]).contender(OWN) for name, flags in METHODS.items()}
    found = {name: replace(own, run=partial(_at_the_end, own)) for name, own in found.items()}
    compare(found, Terms(seconds=SECONDS * options.scale), range(options.seeds), 0, print)
    return standings.in_words(found)
