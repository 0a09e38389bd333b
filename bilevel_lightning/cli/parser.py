"""The parser of settings, with short errors."""

from typing import NoReturn

from lightning.pytorch.cli import LightningArgumentParser

from ..core.errors import BilevelError


class Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """jsonargparse would print all options first, and bury the cause."""
        if cause := own_cause(ex):
            raise cause
        lines = [line[:200] for line in message.splitlines()]
        raise BilevelError(
            "\n".join(lines[:12]) + "\nCorrect that setting. `--print_config` shows every key with its value."
        )


def own_cause(error: BaseException | None) -> BilevelError | None:
    while error is not None and not isinstance(error, BilevelError):
        error = error.__cause__ or error.__context__
    return error
