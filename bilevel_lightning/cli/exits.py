"""How a command ends: a short message and a status."""

import logging
import os
import signal
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch.distributed as dist
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.exceptions import SIGTERMException

from ..checks.check import CheckError
from ..core.errors import BilevelError, NonFiniteError
from ..parallel.collectives import is_collective_failure
from ..runs.cluster import explain_failure
from ..runs.preemption.signals import Preempted
from ..runtime.logging import is_first_worker
from .parser import explained_cause


@contextmanager
def explained() -> Iterator[None]:
    """When all workers stop together, the first one speaks and sets the status."""
    warnings.filterwarnings("ignore", "LightningCLI's args parameter")
    warnings.filterwarnings("ignore", r"\s*Changing class_path from")  # a config keeps its base's settings on purpose
    warnings.filterwarnings("ignore", r"\s*(By default only one Jsonargparse|``instantiate_classes``)")  # Lightning's
    warnings.filterwarnings("ignore", ".*LeafSpec.*deprecated")
    warnings.filterwarnings("ignore", "The `srun` command is available")
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(lambda line: "Tip:" not in line.getMessage())
    try:
        yield
    except Preempted as stop:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a requeued job gets one, and its status is to stay
        sys.exit(stop.code if is_first_worker() else 0)
    except SIGTERMException:  # before training took the signal over; Lightning would exit with 0
        sys.exit(128 + signal.SIGTERM)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except MisconfigurationException as error:
        sys.exit(f"Error: The Trainer's settings cannot be used: {error}")
    except Exception as error:
        if is_collective_failure(error):
            print(f"Error: {explain_failure(error)}", file=sys.stderr)
            sys.stderr.flush()
            os._exit(1)  # the usual exit would wait for that worker
        if (cause := explained_cause(error)) is None:
            raise
        if isinstance(cause, NonFiniteError | CheckError) and not is_first_worker():
            sys.exit(0)
        # A DataLoader process sends its error with its traceback in the message.
        sys.exit(f"Error: {str(cause).rpartition(f'{BilevelError.__name__}: ')[2].strip()}")
    finally:
        if dist.is_available() and dist.is_initialized():
            # Gloo's threads need the interpreter to free their last tensors, and abort if it is closing.
            time.sleep(0.2)
