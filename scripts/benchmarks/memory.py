"""Peak memory of `imaml` against `maml`, above the idle process."""

import lightning
import torch

from bilevel_lightning.engine.diagnostics import peak_memory_mb

from .common import Options, bare_trainer, bundled, in_new_process, table


def _above_idle(options: Options, config: str, steps: int, shots: int) -> float:
    settings = {"data.root": options.data / "omniglot", "model.method.steps": steps, "data.train_shots": shots}
    model, data = bundled(config, 0, settings | {"model.solver.large_batch": 1, "model.solver.period": 1})
    peaks = []

    class Note(lightning.Callback):
        def on_train_start(self, *_: object) -> None:
            peaks.append(peak_memory_mb(torch.device(options.device)))

        on_train_end = on_train_start

    bare_trainer(options.device, max_steps=3, callbacks=[Note()]).fit(model, datamodule=data)
    return peaks[1] - peaks[0]


def run(options: Options) -> str:
    bundled("omniglot", 0, {"data.root": options.data / "omniglot"})  # so that no measured process decodes it
    rows = []
    for shots, steps in ((1, 5), (1, 20), (5, 20)):
        implicit, unrolled = (in_new_process(_above_idle, options, name, steps, shots) for name in ("imaml", "maml"))
        rows.append([shots, steps, f"{implicit:.0f}", f"{unrolled:.0f}", f"{implicit / unrolled:.2f}"])
    return table(["Shots", "Inner steps", "`imaml` (MB)", "`maml` (MB)", "Ratio"], rows)
