"""The bundled shared-network configs as they are, on data that they were not tuned on.

The factor is on the standardised pixels, and the grey CIFAR-100 has ten classes of two superclasses each.

`cleaning`'s lower loss rises by design, as its weights grow from 0.12.
"""

import pickle
import struct
import tempfile
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
import torch.nn.functional as F

from bilevel_lightning.cli.configs import load

from .common import Options, bare_trainer, bundled, table

SEEDS = 10


def _grey_cifar(root: Path, folder: Path) -> Path:
    """28×28, with two superclasses to a class."""
    for part, name in (("train", "train"), ("test", "t10k")):
        content = pickle.loads((root / "cifar-100-python" / part).read_bytes(), encoding="latin1")
        colours = torch.tensor(content["data"]).view(-1, 3, 32, 32)
        images = F.interpolate(colours.float().mean(1, keepdim=True), 28, mode="area")[:, 0].round().byte().numpy()
        for kind, array in (("images", images), ("labels", np.uint8(content["coarse_labels"]) // 2)):
            header = bytes([0, 0, 8, array.ndim]) + struct.pack(f">{array.ndim}I", *array.shape)
            (folder / f"{name}-{kind}-idx{array.ndim}-ubyte").write_bytes(header + array.tobytes())
    return folder


def _fit(options: Options, config: str, seed: int, settings: dict[str, Any]) -> dict[str, Any]:
    model, data = bundled(config, seed, {"data.root": options.data / "mnist"} | settings)
    losses = []

    class Losses(lightning.Callback):
        def on_train_batch_end(self, *_: Any) -> None:
            losses.append(model.run_record.diagnostics.latest["train/lower_loss"])

    steps = max(round(load(config).settings["trainer"]["max_steps"] * options.scale), 2)
    trainer = bare_trainer(options.device, max_steps=steps, callbacks=[Losses()])
    trainer.fit(model, datamodule=data)
    trainer.limit_val_batches = 1.0
    trainer.validate(model, datamodule=data, verbose=False)
    trainer.test(model, datamodule=data, verbose=False)
    return model.run_record.results | {
        "rise": max(losses) / losses[0],
        "lower_lr": model.solver.lower_lr_at(model.solver_state),
    }


def run(options: Options) -> str:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        cases = {"MNIST": {}, "MNIST × 3": {"data.scale": 3}, "MNIST × 0.3": {"data.scale": 0.3}}
        cases["Grey CIFAR-100"] = {"data.root": _grey_cifar(options.data / "cifar100", Path(scratch))}
        for config in ("cleaning", "weight-decay"):
            for name, settings in cases.items():
                found = _fit(options, config, 0, settings)
                scores = [f"{found['val/upper_loss']:.3f}", f"{100 * found['test/accuracy']:.1f}"]
                scores.append(f"{found['cleaning/f1']:.3f}" if "cleaning/f1" in found else "")
                rows.append([f"`{config}`", name, f"{found['lower_lr']:.2g}", f"{found['rise']:.1f}", *scores])
    header = ["Config", "Data", "Last `lower_lr`", "Highest lower loss over the first", "Validation loss"]
    runs = [_fit(options, "cleaning", seed, {}) for seed in range(SEEDS * (options.seeds > 1))]
    ranges = [
        f"{name} {min(run[name] for run in runs):.3f} to {max(run[name] for run in runs):.3f}"
        for name in ("val/upper_loss", "cleaning/f1") * bool(runs)
    ]
    return (
        f"{table([*header, 'Test accuracy (%)', 'F1'], rows)}\n\n`cleaning` on {len(runs)} seeds: {', '.join(ranges)}"
    )
