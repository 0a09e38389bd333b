"""A device "sim" whose tensors live in host memory, and which is as strict as CUDA. It says nothing of speed.

It changes torch for the whole process. A Trainer then runs on it, unless it says `accelerator="cpu"`.
"""

from . import operators, trainers  # noqa: F401 (they register themselves)
from .backend import backend, calls, syncs, uploads
from .workers import join

__all__ = ["backend", "calls", "join", "syncs", "uploads"]
