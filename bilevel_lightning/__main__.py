"""The `bilevel-lightning` command."""

import signal


def main() -> None:
    # A scheduler's warning would end Python during the imports. It waits until training can obey it.
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGUSR1})
    try:
        from .cli.dispatch import run

        run()
    except KeyboardInterrupt:
        raise SystemExit(128 + signal.SIGINT) from None


if __name__ == "__main__":
    main()
