import csv
import gzip
from pathlib import Path

import numpy as np
import pytest
from support.commands import results
from support.files import idx_bytes, write_idx
from support.problems import mishap

import bilevel_lightning as bl
from bilevel_tasks import IdxData

SMALL = ["--data.lower_size=200", "--model.samples=200", "--data.upper_size=50", "--trainer.max_steps=4"]


def fingerprint(root):
    data = IdxData(root, 200, 50, noise=0.5)
    data.setup("fit")
    return data.fingerprint(), data.has_test()


def test_files_unpacked_renamed_or_unpacked_under_the_old_name_are_the_same():
    wanted = fingerprint(write_idx(Path("clean")))
    Path("other/MNIST/raw").mkdir(parents=True)
    for index, path in enumerate(sorted(Path("clean").iterdir())):
        name = path.name if index % 2 else "emnist-digits-" + path.stem.replace("-idx", ".idx").replace("t10k", "test")
        Path("other/MNIST/raw", name).write_bytes(gzip.decompress(path.read_bytes()))
        Path("other/MNIST/raw", f"._{name}").write_bytes(b"litter")
    assert fingerprint("other") == wanted


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"<html>", "it is a web page"),
        (idx_bytes(np.zeros(300))[:-1], "length does not match"),
        (gzip.compress(idx_bytes(np.zeros(300)), mtime=0)[:-9], "cannot be read as IDX"),
        (idx_bytes(np.zeros(7)), "300 images and .* 7 labels"),
        (None, "has no partner"),
    ],
)
def test_damaged_files_are_named(content, words):
    labels = write_idx(Path("idx")) / "train-labels-idx1-ubyte.gz"
    labels.write_bytes(content) if content else labels.unlink()
    with pytest.raises(bl.BilevelError, match=words):
        fingerprint("idx")


@pytest.mark.slow
def test_a_run_follows_its_data_to_another_place_but_not_to_other_data(cli, refused):
    fit = ["fit", "--config=cleaning", *SMALL]
    assert "has no `train-images-idx3-ubyte`" in refused(*fit)
    cli(*fit, f"--data.root={write_idx(Path('idx'))}", mishap(1, "SIGTERM"), ok=False)
    (write_idx(Path("other")) / "train-labels-idx1-ubyte.gz").write_bytes(idx_bytes(np.arange(300) // 30))
    assert "trained on other data" in refused(*fit, "--data.root=other")
    cli(*fit, f"--data.root={Path('idx').rename('moved')}")


@pytest.mark.slow
def test_cleaning_the_real_mnist(real_data, cli):
    cli("fit", "--config=cleaning", f"--data.root={real_data / 'mnist'}")
    scores = results("runs/cleaning")
    assert scores["val/upper_loss"] <= 0.74
    assert scores["cleaning/f1"] >= 0.93
    rows = list(csv.DictReader(Path("runs/cleaning/weights.csv").read_text().splitlines()))
    wrong = np.array([row["label"] != row["label_in_file"] for row in rows])
    flagged = np.array([float(row["weight"]) < 0.5 for row in rows])
    assert len({row["row"] for row in rows}) == 20_000
    assert wrong.mean() == pytest.approx(0.45, abs=0.01)
    assert 2 * (wrong & flagged).sum() / (wrong.sum() + flagged.sum()) == pytest.approx(scores["cleaning/f1"], abs=1e-4)
