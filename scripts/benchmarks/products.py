"""The error of distilgpt2's Hessian products in narrower arithmetic, against exact ones in float32.

They are on 4 windows of 32 tokens, in the first two directions of a decomposition. TF32 is emulated by rounding the
factors of matrix products to 10 bits. The rule for its step was chosen on another batch.
"""

import contextlib
import sys
from pathlib import Path
from typing import Any

import torch

import bilevel_lightning as bl
from bilevel_lightning.core.precision import all_digits

from .common import Options, bare_trainer, bundled, table

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.rounding import TenBitMantissas

MODEL, WINDOWS, CONTEXT = "distilbert/distilgpt2", 4, 32


class _Products(bl.Solver):
    """Leaves H·v and G·v for the given directions, or for the first two of the Krylov space from ∇_y f."""

    upper_lr = lower_lr = 1.0

    def __init__(self, projection: bl.Projection, vectors: list[torch.Tensor]) -> None:
        self.projection, self.vectors, self.found = projection, vectors, []

    def batch_size(self, step: int, *, upper: bool = False) -> int:
        return WINDOWS

    def update(self, problem: Any, point: Any, state: Any, stride: bl.Stride) -> bl.Update:
        # Adapters start at 0, where half of their Hessian is 0 too.
        noise = torch.randn(len(point[1]), generator=torch.Generator().manual_seed(0)).to(point[1])
        at, space = (point[0], point[1] + 3e-3 * noise * (point[1] == 0)), problem.spaces[1]
        following, curvature = None if self.vectors else problem.upper(at).lower, problem.curvature(at)
        for place in range(2):
            if following is not None:
                self.vectors.append(following / space.norm(following))
            image, mixed = (rows[0] for rows in curvature.products(self.vectors[place][None]))
            self.found.append((image, mixed))
            if following is not None:
                following = image - space.dot(image, self.vectors[0]) * self.vectors[0]
        return bl.Update(point, state, {})


def _products(options: Options, vectors: list[torch.Tensor], base: str | None = None, **settings: Any) -> list[Any]:
    given = {"data.root": options.data / "text", "model.pretrained": MODEL, "data.context": CONTEXT}
    model, data = bundled("mixture-pretrained", 0, given | ({"model.lora": {"base": base}} if base else {}))
    model.solver = _Products(bl.Projection(**settings), vectors)
    with contextlib.ExitStack() as stack:
        stack.enter_context(all_digits(torch.device(options.device)))  # which puts the setting back
        if settings.get("tf32") and options.device == "cpu":
            torch.set_float32_matmul_precision("high")
            stack.enter_context(TenBitMantissas())
        bare_trainer(options.device, max_steps=1).fit(model.eval(), datamodule=data)
    return model.solver.found


# For the type of the reference's base, where it has adapters: each row's name, base and projection.
ROWS: dict[str | None, list[tuple[str, str | None, dict[str, Any]]]] = {
    None: [
        ("Differences, IEEE", None, {"products": "difference"}),
        ("Differences, TF32", None, {"products": "difference", "tf32": True}),
    ],
    "float32": [("Exact, adapters on a bfloat16 base", "bfloat16", {})],
}


def run(options: Options) -> str:
    rows = []
    for reference, trials in ROWS.items():
        vectors: list[torch.Tensor] = []
        wanted = _products(options, vectors, reference)
        for name, base, settings in trials:
            pairs = list(zip(_products(options, vectors, base, **settings), wanted, strict=True))
            errors = (
                [(a[part] - b[part]).double().norm() / b[part].double().norm() for a, b in pairs] for part in (0, 1)
            )
            rows.append([name, *(" and ".join(f"{100 * error:.1f}" for error in both) for both in errors)])
            print(rows[-1], flush=True)
    return table(["Error (%), in two directions", "H·v", "G·v"], rows)
