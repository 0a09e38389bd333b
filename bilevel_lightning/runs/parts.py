"""Long work after training, which the workers share in parts, and of which a stopped run loses only those in hand."""

import hashlib
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer

from ..core.errors import BilevelError
from ..engine.state.run_state import RunState
from ..parallel.collectives import all_objects, first_object
from ..runtime.progress import progress_bar
from ..storage.files import atomic_write
from .preemption.signals import SIGNALS, Preempted, SignalFlags, agreed_signal

FOLDER = ".parts"  # in the run folder
_PART = re.compile(r"[0-9a-f]{24}-\d+\.part")


@dataclass(frozen=True)
class PartRunner:
    """The `InParts` of a run. In each round every worker computes one part, and rank 0 stores them all in `folder`."""

    trainer: Trainer
    state: RunState
    folder: Path

    def __call__(
        self, description: str, key: str, count: int, compute: Callable[[list[int]], Iterable[Any]]
    ) -> list[Any]:
        rank, workers, flags = self.trainer.global_rank, self.trainer.world_size, self.state.flags
        name = hashlib.sha256(key.encode()).hexdigest()[:24]
        paths = [self.folder / f"{name}-{part}.part" for part in range(count)]
        pending = first_object([] if rank else [part for part, path in enumerate(paths) if not path.exists()], workers)
        results = iter(compute(pending[rank::workers]))
        with SignalFlags(flags).listening(), progress_bar(description, len(pending)) as progress:
            for start in range(0, len(pending), workers):
                own = next(results, None), {number.name: flags.local[number.name] for number in SIGNALS}
                gathered = all_objects(own, workers)
                for part, (result, _) in zip(pending[start : start + workers], gathered, strict=False):
                    if not rank:
                        self._store(paths[part], result)
                        progress.update()
                if number := agreed_signal({name: sum(signals[name] for _, signals in gathered) for name in own[1]}):
                    raise Preempted(number, self.state.solver.step, saved=True)
        return [] if rank else [torch.load(path, weights_only=True) for path in paths]

    def _store(self, path: Path, result: Any) -> None:
        try:
            self.folder.mkdir(exist_ok=True)
            with atomic_write(path) as file:
                torch.save(result, file)
        except OSError as error:
            raise BilevelError(f"{path} cannot be written: {error}. Make room, and run again.") from None


def remove_parts(folder: Path) -> None:
    """Deletes the stored parts, and their folder if it holds nothing else."""
    with suppress(OSError):
        for path in folder.iterdir():
            if _PART.fullmatch(path.name):
                path.unlink()
        folder.rmdir()
