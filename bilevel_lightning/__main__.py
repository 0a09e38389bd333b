"""The `bilevel-lightning` command."""

import gc
import signal


def main() -> None:
    # A scheduler's warning would end Python during the imports. It waits until training can obey it.
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGUSR1})
    gc.disable()  # looking for garbage among the imports takes a quarter of their time
    try:
        from .cli import run
    except KeyboardInterrupt:
        raise SystemExit(128 + signal.SIGINT) from None
    gc.freeze()
    gc.enable()
    run()


if __name__ == "__main__":
    main()
