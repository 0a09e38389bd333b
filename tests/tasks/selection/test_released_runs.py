import csv
import shlex
import shutil
from pathlib import Path

import pytest
import torch
from support.hub import Interrupted
from support.problems import trainer
from support.released_scores import FIT, FOLDER

import bilevel_lightning as bl
from bilevel_tasks import SelectionData

pytestmark = pytest.mark.slow
RESUME = "fit", "--config", "runs/selection/config.yaml"


def restore(name):
    shutil.copytree(FOLDER / "inputs", ".", dirs_exist_ok=True)
    shutil.copytree(FOLDER / name, "runs/selection")


def scores(folder):
    with Path(folder, "scores.csv").open(encoding="utf-8") as file:
        return torch.tensor([float(row["score"]) for row in csv.DictReader(file)])


def assert_ends_as_in_its_release(found):
    torch.testing.assert_close(found, scores(FOLDER), rtol=1e-3, atol=1e-7, equal_nan=True)


@pytest.mark.parametrize("name", ["stopped", "killed"])
def test_a_run_with_a_larger_pool_and_other_tokens_ends_as_it_would_have(name, cli, refused):
    restore(name)
    command = shlex.split(refused(*FIT).splitlines()[-1])
    assert command == ["bilevel-lightning", *RESUME]
    cli(*command[1:])
    assert_ends_as_in_its_release(scores("runs/selection"))
    kept, earlier = (Path(folder, "selected.jsonl").read_text().splitlines() for folder in ("runs/selection", FOLDER))
    assert len(kept) == -(-int(scores(FOLDER).isfinite().sum()) // 4)  # That release took a quarter of all rows.
    assert set(kept) <= set(earlier)


def test_a_run_without_a_checkpoint_keeps_its_tokens_through_another_interruption(cli):
    restore("killed")
    config, identity = Path(RESUME[-1]).read_text(), Path("runs/selection/states/identity.pt")
    first_identity = identity.read_bytes()
    identity.with_stem("adjoint").unlink()  # It would trigger the interruption before the step starts again.
    with pytest.raises(Interrupted):
        cli(*RESUME, "--trainer.callbacks+=support.hub.Interrupt")
    assert not [*Path("runs").rglob("*.ckpt")] and identity.read_bytes() != first_identity
    Path(RESUME[-1]).write_text(config)
    cli(*RESUME)
    assert_ends_as_in_its_release(scores("runs/selection"))


@pytest.mark.parametrize("name", ["stopped", "killed"])
def test_an_edited_pool_is_noticed(name, refused):
    restore(name)
    Path("pool.jsonl").write_text(Path("pool.jsonl").read_text().replace("abc", "cab", 1))
    assert "trained on other data" in refused(*RESUME)


def test_a_plain_trainer_goes_on_too():
    restore("stopped")
    model = bl.load_model(bl.read_checkpoint("runs/selection/last.ckpt"))
    data = SelectionData("pool.jsonl", "target.jsonl", length=24)
    trainer(2).fit(model, data, ckpt_path="runs/selection/last.ckpt")
    assert_ends_as_in_its_release(model.scores)
