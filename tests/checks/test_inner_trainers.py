"""`score`, `check` and `Labeller` make Trainers of their own, apart from the program that calls them."""

import dataclasses
import signal
import sys
from pathlib import Path

import pytest
import torch
from support.commands import finish, start
from support.pretrained import topic_texts, write_table
from support.problems import Backbone, NoisyData, Reweighted, blobs

import bilevel_lightning as bl
from bilevel_tasks import Labeller
from bilevel_tasks.labelling.head import take_steps
from bilevel_tasks.labelling.steps import RECIPES

SIGNALS = (signal.SIGTERM, signal.SIGUSR1)
HANDLERS = []  # the calls work on copies, so a module cannot keep these


def note_handlers(*_):
    HANDLERS.append([*map(signal.getsignal, SIGNALS)])


def noting(network):
    network.register_forward_hook(note_handlers)
    return network


def shared():
    return Reweighted(bl.Unrolled(lower_steps=2), noting(torch.nn.Linear(6, 3))), NoisyData()


CALLS = {
    "score": lambda: bl.score(*shared()),
    "check": lambda: bl.check(*shared()),
    "tune": lambda: take_steps(bl.EpisodicModule(noting(Backbone())), blobs, 2, torch.device("cpu")),
}


@pytest.mark.parametrize("name", CALLS)
def test_in_a_slurm_job_a_call_leaves_the_signals_and_the_checkpoints_of_the_program_alone(name, monkeypatch):
    job = {"NTASKS": 1, "JOB_NAME": "own", "PROCID": 0, "LOCALID": 0, "NODEID": 0}
    for key, value in job.items():
        monkeypatch.setenv(f"SLURM_{key}", str(value))
    Path("hpc_ckpt_1.ckpt").write_text("Lightning writes this for the program's own Trainer, and resumes from it.")
    HANDLERS.clear()
    note_handlers()
    CALLS[name]()
    before, *during = HANDLERS
    assert during
    assert all(handlers == before for handlers in during)


@pytest.mark.parametrize("name", ["score", "check", "fit", "tune"])
def test_a_call_in_inference_mode_gives_what_it_gives_outside(name, tiny_models):
    def result():
        torch.manual_seed(0)
        if name in ("score", "check"):
            found = CALLS[name]()
            return found if name == "check" else found.tolist()
        options = {"recipe": dataclasses.replace(RECIPES["texts"], steps=(1, 1), runs=1)} if name == "tune" else {}
        support = write_table("support.csv", topic_texts(3))
        return getattr(Labeller, name)(support, tiny_models["text"], **options).predict(["rain song"])

    with torch.inference_mode():
        inside = result()
    assert inside == result()


@pytest.mark.slow
def test_sigterm_ends_a_program_in_the_middle_of_its_scores_and_not_with_success():
    program = """
import signal, torch, bilevel_lightning as bl
from support.problems import NoisyData, Reweighted
network = torch.nn.Linear(6, 3)
network.register_forward_hook(lambda *_: signal.raise_signal(signal.SIGTERM))
bl.score(Reweighted(bl.Unrolled(), network), NoisyData())
"""
    assert finish(start(["-c", program], [sys.executable])).status == -signal.SIGTERM
