"""Several ways and shots in one `test`, as in `--data.shots 1 5`, `--data.shots 1,5` or `--data.shots '[1, 5]'`."""

import itertools
import re
from collections.abc import Iterator, Sequence

from jsonargparse import ArgumentParser

from ..core.errors import BilevelError
from ..storage.checkpoint_format import ConfigDict
from ..training.data import StepData

_FLAG = re.compile(r"--data\.(?:init_args\.)?(ways|shots)(?:=(.*))?", re.DOTALL)

Sizes = dict[str, list[int]]
"""The values of `ways` or `shots`, for each that was given several."""


def split_sizes(arguments: Sequence[str]) -> tuple[list[str], Sizes]:
    """Returns the arguments with only the first value of each list of ways or shots, and those lists."""
    words, sizes, remaining = list[str](), Sizes(), list(arguments)
    while remaining:
        word = remaining.pop(0)
        if not (flag := _FLAG.fullmatch(word)):
            words.append(word)
            continue
        given = [] if flag[2] is None else [flag[2]]
        while remaining and not remaining[0].startswith("-"):
            given.append(remaining.pop(0))
        values = re.findall(r"[^\s,\[\]]+", " ".join(given))
        sizes.pop(flag[1], None)
        if len(values) > 1:
            if not all(map(str.isdecimal, values)):
                raise BilevelError(f"`data.{flag[1]}` is {' '.join(given)!r}. Give whole numbers, as in `1 5`.")
            sizes[flag[1]] = list(dict.fromkeys(map(int, values)))
        words += [word.partition("=")[0], *(values[:1] or given)]
    return words, sizes


def further_protocols(config: ConfigDict, sizes: Sizes) -> Iterator[tuple[ConfigDict, StepData]]:
    """Yields the config and a new data module for each combination of the sizes but the first, which `config` has."""
    parser = ArgumentParser(exit_on_error=False)
    parser.add_subclass_arguments(StepData, "data")
    if sizes and config["data"]["init_args"].get("varying"):
        raise BilevelError("`data.varying` draws the ways and the shots at random. Give `--data.varying false` too.")
    for values in itertools.islice(itertools.product(*sizes.values()), 1, None):
        data = config["data"] | {"init_args": config["data"]["init_args"] | dict(zip(sizes, values, strict=True))}
        yield config | {"data": data}, parser.instantiate(parser.parse_object({"data": data})).data
