"""The public names of the layers that need Lightning."""

from .checks.check import CheckError, check
from .data.sources import Source
from .data.stream_sources import StreamSource
from .engine.state.fingerprints import fingerprint
from .episodic.data import EpisodicData
from .episodic.episodes import Episode, IndexedSampler, StagedSampler
from .episodic.methods.base import Method
from .episodic.methods.features import FeatureMethod
from .episodic.methods.head_base import HeadMethod
from .episodic.methods.heads import ANIL, LogisticHead, ProtoNet, RidgeHead
from .episodic.methods.networks import IMAML, MAML
from .episodic.module import EpisodicModule
from .parallel.blocks import repeated_blocks
from .parallel.initialization import on_meta
from .runs.preemption.signals import Preempted
from .runs.restore import load_model, usable_device
from .runs.run import Run
from .runtime.allocator import tune_allocator
from .runtime.logging import quiet
from .runtime.precision import autocast_type
from .runtime.progress import progress_bar
from .runtime.randomness import seeded
from .scoring import score
from .shared.data import BilevelData
from .shared.module import BilevelModule
from .storage.checkpoints import merge_checkpoint, read_checkpoint
from .storage.files import atomic_folder, atomic_write, file_lock
from .storage.origins import HasOrigin, Origin
from .storage.ownership import OutputGuard
from .storage.temporary import remove_abandoned, temporary_folder
from .storage.text import read_text, stream_text, write_csv
from .training.in_parts import InParts
from .training.silent_trainer import silent_trainer
from .training.strategy import Sharded

__all__ = [
    "ANIL",
    "IMAML",
    "MAML",
    "BilevelData",
    "BilevelModule",
    "CheckError",
    "Episode",
    "EpisodicData",
    "EpisodicModule",
    "FeatureMethod",
    "HasOrigin",
    "HeadMethod",
    "InParts",
    "IndexedSampler",
    "LogisticHead",
    "Method",
    "Origin",
    "OutputGuard",
    "Preempted",
    "ProtoNet",
    "RidgeHead",
    "Run",
    "Sharded",
    "Source",
    "StagedSampler",
    "StreamSource",
    "atomic_folder",
    "atomic_write",
    "autocast_type",
    "check",
    "file_lock",
    "fingerprint",
    "load_model",
    "merge_checkpoint",
    "on_meta",
    "progress_bar",
    "quiet",
    "read_checkpoint",
    "read_text",
    "remove_abandoned",
    "repeated_blocks",
    "score",
    "seeded",
    "silent_trainer",
    "stream_text",
    "temporary_folder",
    "tune_allocator",
    "usable_device",
    "write_csv",
]
