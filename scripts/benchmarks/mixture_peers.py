"""The mixture task against Betty, at equal time on one thread. Both get the same network, batches and optimizers.

Betty 0.1.1 lacks `sama`, so that rule is written here.
"""

import contextlib
import io
import itertools
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .common import TUNING_SEED, Clock, Options, bare_trainer, bundled, grid, spread, table

SECONDS = 40
PRODUCT = "AdaVSPAG"
_SHARED = {"lower_steps": (8, 16), "lower_lr": (0.012, 0.024), "upper_lr": (0.2, 0.6)}
GRIDS = {PRODUCT: grid(**_SHARED), "darts": grid(**_SHARED), "sama": grid(**_SHARED)}
# What `--tune` found best.
CHOSEN: dict[str, dict[str, Any]] = {
    PRODUCT: {"lower_steps": 16, "lower_lr": 0.012, "upper_lr": 0.6},
    "darts": {"lower_steps": 16, "lower_lr": 0.024, "upper_lr": 0.2},
    "sama": {"lower_steps": 16, "lower_lr": 0.012, "upper_lr": 0.6},
}


def _losses(network: nn.Module, tokens: Tensor) -> Tensor:
    scores = network(tokens[:, :-1].clamp_min(0))
    return F.cross_entropy(scores.flatten(0, 1), tokens[:, 1:].flatten(), reduction="none").view(len(tokens), -1).sum(1)


def _sama(vector: Sequence[Tensor], lower: Any, upper: Any) -> Any:
    """Choe et al. (2023), which Betty's release lacks: `darts` on ∇_y f times the slope of Adam's step."""
    from betty.hypergradient import darts

    (first, second), scaled = lower.optimizer.defaults["betas"], []
    for part, weight in zip(vector, lower.trainable_parameters(), strict=True):
        state = lower.optimizer.state[weight]
        root = state["exp_avg_sq"].sqrt() + lower.optimizer.defaults["eps"]
        scaled.append(part * ((1 - first) / root - (1 - second) * state["exp_avg"] * lower.gradients[weight] / root**3))
    return darts(scaled, lower, upper)


def _betty(model: Any, data: Any, seconds: float, device: str, method: str, settings: dict[str, Any]) -> None:
    from betty.configs import Config, EngineConfig
    from betty.engine import Engine
    from betty.hypergradient import jvp_fn_mapping
    from betty.problems import ImplicitProblem

    jvp_fn_mapping["sama"] = _sama
    solver, network, steps = model.solver, model.lower.to(device), settings["lower_steps"]
    logits = nn.ParameterList([torch.zeros(len(data.texts))]).to(device)

    def draw(name: str, count: int, position: int) -> Any:
        source = data._source(name)
        return source.load(source.draw(count, position, data.seed + len(name) + (name == "upper") * 99), 0)

    def lower_batches() -> Iterator[tuple[Tensor, ...]]:
        """Betty differentiates the last batch before each step of x, so that one is the even one."""
        for position in itertools.count(1):
            if position % steps:
                shares = logits[0].detach().softmax(0).cpu().numpy()
                yield (data.mixed.windows(draw("plain", solver.plain_batch, position), shares),)
            else:
                yield tuple(draw("lower", solver.large_batch, position).values())

    class Lower(ImplicitProblem):
        def training_step(self, batch: Sequence[Tensor]) -> Tensor:
            weights = logits[0].softmax(0)[batch[1]] * batch[2].float() if len(batch) == 3 else 1
            return (weights * _losses(network, batch[0])).mean() / data.context

    class Upper(ImplicitProblem):
        def training_step(self, batch: Sequence[Tensor]) -> Tensor:
            return _losses(network, batch[0]).mean() / data.context

    optimizers = {
        torch.optim.AdamW(network.parameters(), **solver.lower_mirror.options): settings["lower_lr"],
        torch.optim.Adam(logits.parameters(), betas=(solver.momentum, solver.mirror.decay)): settings["upper_lr"],
    }
    first, second = optimizers
    place = torch.device(device)
    inner = Lower("lower", Config(method, steps), network, first, None, lower_batches(), place)
    first.register_step_post_hook(lambda *_: setattr(inner, "gradients", {p: p.grad for p in network.parameters()}))
    targets = ((draw("upper", solver.large_batch, position)["tokens"],) for position in itertools.count())
    outer = Upper("upper", Config(retain_graph=True), logits, second, None, targets, place)
    with contextlib.redirect_stdout(io.StringIO()):
        engine = Engine([outer, inner], EngineConfig(), {"u2l": {outer: [inner]}, "l2u": {inner: [outer]}})
    engine.train()
    clock = Clock(device)
    while (spent := clock() / seconds) < 1:
        for optimizer, lr in optimizers.items():
            optimizer.param_groups[0]["lr"] = lr * solver.schedule.factor(engine.global_step // steps, spent)
        engine.global_step += 1
        engine.train_step()


@torch.no_grad()
def _bits_per_byte(network: nn.Module, source: Any) -> float:
    device, keys = next(network.parameters()).device, torch.arange(len(source)).split(256)
    batches = [source.load(part.numpy(), 0) for part in keys]
    total = sum(_losses(network, batch["tokens"].to(device)).sum().item() for batch in batches)
    return total / len(source) * batches[0]["per_token"] * batches[0]["bits"]


def _measure(name: str, options: Options, seed: int, settings: dict[str, Any], part: str) -> float:
    own = {f"model.solver.{key}": value for key, value in settings.items()}
    model, data = bundled("mixture", seed, {"data.root": options.data / "text"} | own)
    seconds = SECONDS * options.scale
    if name == PRODUCT:
        bare_trainer(options.device, max_time=timedelta(seconds=seconds), max_steps=10**6).fit(model, datamodule=data)
    else:
        _betty(model, data, seconds, options.device, name, settings)
    return _bits_per_byte(model.lower, data._source(part))


def tune(options: Options) -> None:
    for name, candidates in GRIDS.items():
        for settings in candidates if options.tunes(name) else []:
            print(f"{name} {settings}: {_measure(name, options, TUNING_SEED, settings, 'val'):.3f}", flush=True)


def run(options: Options) -> str:
    scores: dict[str, list[float]] = {name: [] for name in CHOSEN}
    for seed, (name, settings) in itertools.product(range(options.seeds), CHOSEN.items()):
        scores[name].append(_measure(name, options, seed, settings, "test"))
    print(scores, flush=True)
    rows = [[name if name == PRODUCT else f"Betty, `{name}`", spread(found, 3)] for name, found in scores.items()]
    return table(["", f"Test bits per byte after {SECONDS * options.scale:.0f} s"], rows)
