"""The public names of the training layer."""

from .bilevel import BilevelModule
from .data import BilevelData, Episode, EpisodicData
from .episodic import EpisodicModule
from .files import atomic_write, read_text, write_csv
from .methods.base import Method
from .methods.heads import ANIL, LogisticHead, ProtoNet, RidgeHead
from .methods.networks import IMAML, MAML
from .runs.restore import load_model
from .runs.run import Run
from .runs.signals import Preempted
from .runs.storage import read_checkpoint

__all__ = [
    "ANIL",
    "IMAML",
    "MAML",
    "BilevelData",
    "BilevelModule",
    "Episode",
    "EpisodicData",
    "EpisodicModule",
    "LogisticHead",
    "Method",
    "Preempted",
    "ProtoNet",
    "RidgeHead",
    "Run",
    "atomic_write",
    "load_model",
    "read_checkpoint",
    "read_text",
    "write_csv",
]
