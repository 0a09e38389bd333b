"""Turns the exceptions that end a command into a short message and an exit status."""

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
from ..runtime.processes import end_workers
from .parser import bilevel_cause

_EXIT_SECONDS, _EXIT_SECONDS_AFTER_STOP = 30.0, 2.0  # how long the other workers get to exit on their own


@contextmanager
def exit_on_error() -> Iterator[None]:
    """Exits without a traceback on an expected error or a signal, and hides warnings that do not concern the user.

    When all workers stop together, only rank 0 prints the message and exits with a nonzero status. No worker that the
    command has started outlives it.
    """
    warnings.filterwarnings("ignore", "LightningCLI's args parameter")
    warnings.filterwarnings("ignore", r"\s*Changing class_path from")  # A config may replace its base's classes.
    warnings.filterwarnings(
        "ignore", r"\s*(By default only one Jsonargparse|``instantiate_classes``)"
    )  # from Lightning
    warnings.filterwarnings("ignore", ".*LeafSpec.*deprecated")
    warnings.filterwarnings("ignore", "The `srun` command is available")
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(lambda line: "Tip:" not in line.getMessage())
    try:
        yield
        end_workers(_EXIT_SECONDS)
    except Preempted as stop:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # A requeued job gets SIGTERM, but must keep its status.
        sys.exit(stop.code if is_first_worker() else 0)
    except SIGTERMException:  # The signal came before the run's own handler. Lightning would exit with 0.
        sys.exit(128 + signal.SIGTERM)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):  # Lightning exits with 1.
            sys.exit(128 + signal.SIGINT)
        raise
    except MisconfigurationException as error:
        sys.exit(f"Error: The Trainer's settings cannot be used: {error}")
    except Exception as error:
        if is_collective_failure(error):
            print(f"Error: {explain_failure(error)}", file=sys.stderr)
            sys.stderr.flush()
            end_workers()
            os._exit(1)  # A normal exit would wait for the worker that failed.
        if (cause := bilevel_cause(error)) is None:
            raise
        if isinstance(cause, NonFiniteError | CheckError) and not is_first_worker():
            sys.exit(0)
        # An error from a DataLoader worker has its traceback in the message.
        sys.exit(f"Error: {str(cause).rpartition(f'{BilevelError.__name__}: ')[2].strip()}")
    finally:
        end_workers(_EXIT_SECONDS_AFTER_STOP)
        if dist.is_available() and dist.is_initialized():
            # Gloo's threads need the interpreter to free their last tensors, and abort if it is closing.
            time.sleep(0.2)
