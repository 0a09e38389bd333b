"""The `bilevel-lightning` command."""

import signal


def main() -> None:
    """Runs the command in `sys.argv`."""
    # A scheduler's SIGUSR1 would end Python during the imports. It stays pending until the run can handle it.
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGUSR1})
    try:
        from .runtime.processes import die_with_command, ended_by_second_interrupt

        die_with_command()
        with ended_by_second_interrupt(is_whole_program=True):
            from .cli.dispatch import run

            run()
    except KeyboardInterrupt:
        raise SystemExit(128 + signal.SIGINT) from None


if __name__ == "__main__":
    main()
