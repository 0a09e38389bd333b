"""The meaning of metrics' names: which metric is monitored, in which direction, and how each is printed."""

import re
from collections.abc import Mapping

from ..core.errors import BilevelError

TRAINING_GROUPS = ("train/", "solver/", "projection/", "system/", "progress/")
# These words in a metric's name tell whether it is minimized or maximized.
_MINIMIZED = {"bits", "bpb", "cer", "err", "error", "mae", "mapping"}
_MINIMIZED |= {"mse", "nll", "perplexity", "ppl", "residual", "rmse", "wer"}
_MAXIMIZED = {"acc", "accuracy", "auc", "auroc", "bleu", "dice", "f1"}
_MAXIMIZED |= {"iou", "miou", "precision", "psnr", "r2", "recall", "reward"}


def direction(name: str, mode: str | None, setting: str) -> str:
    """Returns "min" or "max": `mode` if it is given, and otherwise what a word in the metric's name implies.

    `setting` is the option that named the metric, for the error message.
    """
    words = {word.lower() for word in re.findall(r"(?:[A-Z]?[a-z]+|[A-Z]+)\d*", name.rpartition("/")[2])}
    low, high = "loss" in name.rpartition("/")[2] or bool(words & _MINIMIZED), bool(words & _MAXIMIZED)
    if mode or low != high or "loss" in name:
        return mode or ("max" if high and not low else "min")
    option = setting.replace("monitor", "mode").replace("metric", "mode")
    raise BilevelError(f"`{setting}` is {name!r}. Is that to be low or high? Set `{option}` to min or max.")


def resolve_monitor(results: Mapping[str, float], name: str | None, mode: str | None, setting: str) -> tuple[str, int]:
    """Returns the name of the monitored metric, and 1 if it is minimized or −1 if it is maximized."""
    episodes = "val/episodes" in results and "val/accuracy" in results
    name = name or ("val/accuracy" if episodes else "val/upper_loss")
    if name not in results:
        known = ", ".join(name for name in results if not name.startswith(TRAINING_GROUPS))
        raise BilevelError(f"`{setting}` is {name!r}, which is not reported. Choose from {known}.")
    return name, 1 if direction(name, mode, setting) == "min" else -1


def summary(results: Mapping[str, float]) -> str:
    """Formats the scores in `results`, one per line, with their 95% confidence intervals."""
    lines = []
    for name, value in sorted(results.items()):
        prefix, _, metric = name.rpartition("/")
        if (
            value is None
            or name.startswith(("progress/", "system/"))
            or metric.endswith(("_ci95", "episodes", "transductive"))
        ):
            continue
        number_format = ".2%" if metric == "accuracy" else ".6g" if value == round(value) else ".4g"
        line = f"{name}: {value:{number_format}}"
        if results.get(f"{name}_ci95") is not None:
            suffix = ", transductive" if results[f"{prefix}/transductive"] else ""
            half_width = format(results[f"{name}_ci95"], ".2%" if metric == "accuracy" else ".2g")
            line += f" ± {half_width} (95% interval, {results[f'{prefix}/episodes']:.0f} episodes{suffix})"
        lines.append(line)
    return "\n".join(lines)
