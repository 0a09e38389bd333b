"""The metric by which weights, or solvers, are judged.

Results in words.
"""

import re
from collections.abc import Mapping

from ..core.errors import BilevelError

TRAINING_GROUPS = ("train/", "solver/", "projection/", "system/", "progress/")
_LOW = {
    "bits",
    "bpb",
    "cer",
    "err",
    "error",
    "mae",
    "mapping",
    "mse",
    "nll",
    "perplexity",
    "ppl",
    "residual",
    "rmse",
    "wer",
}
_HIGH = {
    "acc",
    "accuracy",
    "auc",
    "auroc",
    "bleu",
    "dice",
    "f1",
    "iou",
    "miou",
    "precision",
    "psnr",
    "r2",
    "recall",
    "reward",
}


def direction(name: str, mode: str | None, setting: str) -> str:
    """Gives "min" or "max". Without `mode`, a word in the metric's name must tell."""
    words = {word.lower() for word in re.findall(r"(?:[A-Z]?[a-z]+|[A-Z]+)\d*", name.rpartition("/")[2])}
    low, high = "loss" in name.rpartition("/")[2] or bool(words & _LOW), bool(words & _HIGH)
    if mode or low != high or "loss" in name:
        return mode or ("max" if high and not low else "min")
    option = setting.replace("monitor", "mode").replace("metric", "mode")
    raise BilevelError(f"`{setting}` is {name!r}. Is that to be low or high? Set `{option}` to min or max.")


def monitored(results: Mapping[str, float], name: str | None, mode: str | None, setting: str) -> tuple[str, int]:
    """Its name, and 1 if it is to be low or −1 if high."""
    episodes = "val/episodes" in results and "val/accuracy" in results
    name = name or ("val/accuracy" if episodes else "val/upper_loss")
    if name not in results:
        known = ", ".join(name for name in results if not name.startswith(TRAINING_GROUPS))
        raise BilevelError(f"`{setting}` is {name!r}, which is not reported. Choose from {known}.")
    return name, 1 if direction(name, mode, setting) == "min" else -1


def summary(results: Mapping[str, float]) -> str:
    """The scores among `results`, one a line, with their 95% intervals."""
    lines = []
    for name, value in sorted(results.items()):
        part, _, kind = name.rpartition("/")
        if (
            value is None
            or name.startswith(("progress/", "system/"))
            or kind.endswith(("_ci95", "episodes", "transductive"))
        ):
            continue
        form = ".2%" if kind == "accuracy" else ".6g" if value == round(value) else ".4g"
        line = f"{name}: {value:{form}}"
        if results.get(f"{name}_ci95") is not None:
            notes = ", transductive" if results[f"{part}/transductive"] else ""
            spread = format(results[f"{name}_ci95"], ".2%" if kind == "accuracy" else ".2g")
            line += f" ± {spread} (95% interval, {results[f'{part}/episodes']:.0f} episodes{notes})"
        lines.append(line)
    return "\n".join(lines)
