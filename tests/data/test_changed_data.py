"""A command refuses or warns before it gives a result that belongs to other data."""

from pathlib import Path

import numpy as np
import pytest
import torch
from support.commands import assert_same_run, checkpoint, results
from support.files import idx_bytes, write_classes, write_idx
from support.problems import mishap, trainer

import bilevel_lightning as bl
from bilevel_tasks import Classifier, ImageFolder, ImageFormat

SMALL = ["--data.image.size=16", "--data.val_episodes=2", "--data.test_episodes=9", "--data.ways=2", "--data.queries=1"]
FIT = ["fit", "--config=images", *SMALL, "--trainer.max_steps=2", "--model.backbone.width=4"]
NAMES = [f"c{number}" for number in range(10)]
IDX = [
    "--data.root=idx",
    "--data.lower_size=200",
    "--data.upper_size=50",
    "--model.samples=200",
    "--trainer.max_steps=4",
]


def score(output):
    return [line for line in output.splitlines() if line.startswith("test/")]


@pytest.mark.slow
def test_a_finished_run_prints_its_scores_only_for_its_own_data(cli, refused):
    wanted = score(cli(*FIT, f"--data.root={write_classes(Path('first'), NAMES)}").output)
    write_classes(Path("second"), NAMES, first=20)
    for remove in (None, "last.ckpt"):
        if remove:
            Path("runs/images", remove).unlink()
            Path("runs/images/previous.ckpt").unlink(missing_ok=True)
        assert "trained on other data" in refused(*FIT, "--data.root=second")
        assert "nowhere is not a folder" in refused(*FIT, "--data.root=nowhere")
    assert score(cli(*FIT, f"--data.root={Path('first').rename('moved')}").output) == wanted != []


@pytest.mark.slow
def test_a_checkpoint_keeps_its_split(cli):
    root = write_classes(Path("pictures"), NAMES)
    wanted = score(cli(*FIT, f"--data.root={root}", "--trainer.precision=32-true").output)
    test = ["test", "--ckpt_path=runs/images/best.ckpt"]
    with pytest.warns(UserWarning, match="split is kept"):
        assert score(cli(*test, "--data.split_seed=3").output) == wanted
    write_classes(Path("pictures"), ["added"], first=30)
    with pytest.warns(UserWarning) as caught:
        assert score(cli(*test).output) == wanted
    assert all(any(words in str(own.message) for own in caught) for words in ("1 other classes", "other data"))
    data = ImageFolder(
        root="pictures", image=ImageFormat(16, mean=(0.5,), std=(0.25,)), ways=2, queries=1, test_episodes=9
    )
    model = bl.load_model(checkpoint("runs/images", "best.ckpt"))
    with pytest.warns(UserWarning, match="split is kept|other data"):
        (found,) = trainer().test(model, datamodule=data, ckpt_path="runs/images/best.ckpt", verbose=False)
    assert found["test/upper_loss"] == pytest.approx(results("runs/images")["test/upper_loss"])


@pytest.mark.slow
def test_a_run_of_the_first_decoding_goes_on_with_it(cli):
    root = write_classes(Path("pictures"), NAMES)
    write_classes(root, ["c0/@eaDir"], first=40)  # which that decoding took as images
    first = [*FIT, "--data.root=pictures", "--data.nested=merge"]
    cli(*first, "--data.image.decoding=1", "--trainer.default_root_dir=whole")
    cli(*first, "--data.image.decoding=1", mishap(0, "SIGTERM"), ok=False)
    stored = checkpoint("runs/images")
    for entry in (
        stored["ImageFolder"]["image_format"],
        stored["bilevel_lightning"]["config"]["data"]["init_args"]["image"],
    ):
        del entry["decoding"], entry["range"], entry["background"]
    del stored["ImageFolder"]["split"], stored["ImageFolder"]["held_out"]
    torch.save(stored, "runs/images/last.ckpt")
    assert Classifier.from_checkpoint("runs/images/last.ckpt").image.decoding == 1
    cli(*first)
    assert_same_run("runs/images", "whole")
    cli("predict", "--ckpt_path=whole/best.ckpt", "--support=pictures", "--query=pictures/c3/0.png", "--output=a/b.csv")
    assert len(Path("a/b.csv").read_text().splitlines()) == 2


@pytest.mark.slow
def test_other_test_files_are_noticed_and_added_noise_is_announced(cli, refused, caplog):
    write_idx(Path("idx"))
    cli("fit", "--config=cleaning", *IDX)
    assert "adds noise of its own" in caplog.text
    assert "lower: 10 classes, 200 images" in caplog.text
    Path("idx/t10k-labels-idx1-ubyte.gz").write_bytes(idx_bytes(np.zeros(50)))
    assert "upper and test images" in refused("fit", "--config=cleaning", *IDX)
