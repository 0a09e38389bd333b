"""The tutorials run as they are printed."""

import importlib.util
import itertools
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from support import slurm
from support.commands import BIN, ROOT, finish, results, start
from support.configs import FEW
from support.files import write_classes
from support.pages import blocks, run_python
from support.problems import Backbone, blobs, trainer

import bilevel_lightning as bl
from bilevel_tasks import FEAT

FOLDER = ROOT / "docs" / "tutorials"


@pytest.mark.slow
def test_from_a_formula_to_code(capsys):
    assert run_python(FOLDER / "bilevel-problem.md")["model"].solver_state.step == 100
    assert not re.search("^(WRONG|unknown)", capsys.readouterr().out, re.M)


@pytest.mark.slow
def test_coming_from_another_library():
    """The blocks assert their own results. Those of a library that is not installed are left out."""
    absent = [name for name in ("learn2learn", "betty", "setfit") if importlib.util.find_spec(name) is None]
    namespace = {}
    for block in blocks(FOLDER / "coming-from.md", "python"):
        if not any(re.search(f"^(import|from) {name}", block, re.M) for name in absent):
            exec(block, namespace)
    assert namespace["labeller"].labels == ["refund", "delivery"]


@pytest.mark.slow
def test_a_method_of_your_own(cli):
    page = FOLDER / "own-method.md"
    Path("my_method.py").write_text("".join(blocks(page, "python")[:3]))
    write_classes(Path("examples"), ["a", "b"], count=1)
    write_classes(Path("unlabelled"), ["some"], count=2)
    fit, predict = (line.split()[1:] for line in blocks(page, "sh")[0].splitlines())
    cli(*fit, *FEW, "--trainer.max_steps=2", "--data.train_ways=5", "--model.backbone.width=4")
    assert "2 labels are in" in cli(*predict).output
    namespace, episode = run_python(page), blobs(np.random.default_rng(0))
    assert namespace["label"] == 1

    def trained(method):
        torch.manual_seed(0)
        model = bl.EpisodicModule(Backbone(), method(), bl.AdaVSPAG(large_batch=2, mirror=bl.Euclidean()))
        trainer(2).fit(model, datamodule=bl.EpisodicData(blobs))
        return model(*episode[:3])

    torch.testing.assert_close(trained(namespace["FEAT"]), trained(FEAT))
    assert all(trained(namespace[name]).isfinite().all() for name in ("Centred", "SupportVectorHead"))


@pytest.mark.extended
def test_the_first_ten_minutes():
    if reason := slurm.missing():
        pytest.skip(reason)
    shutil.copy(ROOT / "scripts" / "slurm.sbatch", ".")
    _, *steps = blocks(FOLDER / "first-steps.md", "bash")  # the first installs
    for is_job, group in itertools.groupby(steps, lambda step: step.startswith("sbatch")):
        if is_job:
            with slurm.cluster() as client:
                client("bash", "-ec", "".join(group))
        else:
            done = finish(start(["-ec", "".join(group)], ["bash"], PATH=f"{BIN}:{os.environ['PATH']}"), 900)
            assert done.status == 0, done.output
    assert re.findall(",(late delivery|broken item),", Path("labels.csv").read_text()) == [
        "late delivery",
        "broken item",
    ]
    assert len(Path("digits.csv").read_text().splitlines()) == 11
    assert min(results(f"runs/{name}")["test/accuracy"] for name in ("glyphs", "job", "glyphs-wandb")) > 0.8
