"""Runs the product and its peers in turn. Nothing else should run meanwhile."""

import argparse
import importlib
from pathlib import Path

from .common import Options, quiet_single_thread

PARTS = (
    "fewshot",
    "ablation",
    "solvers",
    "vpbgd",
    "stability",
    "methods",
    "steps",
    "workers",
    "memory",
    "resnet",
    "rates",
)
PARTS += ("calls", "cifar", "heads", "mixture", "mixture_peers", "language", "shards")
PARTS += ("dinov2", "intents", "eurosat", "throughput", "lora", "products", "saves", "unrolling", "influence")
PARTS += ("selection", "scoring", "traffic", "harm", "large_data")
PARTS += ("rating", "rating_size", "feature_methods", "unlabelled", "rejection", "instructions")


def main() -> None:
    parser = argparse.ArgumentParser("scripts/benchmark.sh", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; the default is all")
    parser.add_argument(
        "--data",
        type=Path,
        default=Path("data"),
        help="holds `omniglot`, `mnist`, `cifar100`, `eurosat`, `intents`, `instructions`, the handbook as `text`, "
        "and SmolLM2-135M as the Hugging Face folder `smollm2`",
    )
    parser.add_argument("--output", type=Path, default=Path("runs/benchmark"))
    parser.add_argument("--device", default="cpu", choices=("cpu", "cuda"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every budget")
    parser.add_argument("--tune", nargs="*", metavar="NAME", help="searches the grids of all, or of these")
    parser.add_argument("--only", nargs="*", default=[], metavar="WORD", help="measures only rows with all these words")
    settings = vars(parser.parse_args())
    parts = settings.pop("parts") or PARTS
    if unknown := sorted(set(parts) - set(PARTS)):
        parser.error(f"there is no part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    options = Options(**settings)
    options.output.mkdir(parents=True, exist_ok=True)
    quiet_single_thread()
    for part in parts:
        module = importlib.import_module(f".{part}", __package__)
        if options.tune is None:
            text = module.run(options)
            (options.output / f"{part}.md").write_text(f"{text}\n")
            print(f"\n## {part}\n\n{text}", flush=True)
        elif hasattr(module, "tune"):
            module.tune(options)


if __name__ == "__main__":
    main()
