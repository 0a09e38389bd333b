"""The schedule, the carry, momentum and the mirror on Omniglot, at equal time and on validation classes."""

from .common import Options, spread, table
from .fewshot import accuracy, train_product

SECONDS = 8
_DIAGONAL = {"class_path": "RMSProp", "init_args": {"rho": 1e-6, "debias": True}}

# large, small, period, carry, momentum, Kronecker, and a step size chosen on validation classes
ROWS = (
    (4, 1, 4, 1.0, 0.0, False, 3e-3),
    (2, 1, 4, 0.5, 0.9, True, 1e-2),
    (2, 1, 4, "auto", 0.9, True, 1e-2),
    (2, 1, 16, "auto", 0.9, True, 1e-2),
    (1, 1, 1, 1.0, 0.0, False, 5e-3),
    (1, 1, 1, 1.0, 0.9, False, 1e-2),
    (1, 1, 1, 1.0, 0.9, True, 1e-2),
)


def run(options: Options) -> str:
    rows = []
    for large, small, period, carry, momentum, kronecker, lr in ROWS:
        settings = {"large_batch": large, "small_batch": small, "period": period, "carry": carry}
        settings |= {"momentum": momentum, "upper_lr": lr} | ({} if kronecker else {"mirror": _DIAGONAL})
        overrides = {f"model.solver.{name}": value for name, value in settings.items()}
        models = (train_product(options, seed, SECONDS * options.scale, overrides)[0] for seed in range(options.seeds))
        scores = [accuracy(model, options, "val") for model in models]
        schedule = [f"{large} / {small} / {period}", carry] if period > 1 else [f"{large} / – / 1", "–"]
        rows.append([*schedule, momentum, "Kronecker" if kronecker else "RMSProp", spread(scores)])
    return table(["Large / small / period", "Carry", "Momentum", "Mirror", "Validation accuracy (%)"], rows)
