"""The schedule, the carry, momentum and the mirror on Omniglot, at equal time and on validation classes."""

from .common import Options, spread, table
from .fewshot import accuracy, train_product

SECONDS = 6
_DIAGONAL = {"class_path": "RMSProp", "init_args": {"rho": 1e-6, "debias": True}}

# large, small, period, carry, momentum and Kronecker. All take the `omniglot` config's step size.
ROWS = (
    (4, 1, 4, 1.0, 0.0, False),
    (4, 1, 4, 1.0, 0.7, True),
    (2, 1, 4, 0.5, 0.7, True),
    (2, 1, 16, "auto", 0.7, True),
    (1, 1, 1, 1.0, 0.0, False),
    (1, 1, 1, 1.0, 0.7, False),
    (1, 1, 1, 1.0, 0.7, True),
)


def run(options: Options) -> str:
    rows = []
    for large, small, period, carry, momentum, kronecker in ROWS:
        settings = {"large_batch": large, "small_batch": small, "period": period, "carry": carry}
        settings |= {"momentum": momentum} | ({} if kronecker else {"mirror": _DIAGONAL})
        overrides = {f"model.solver.{name}": value for name, value in settings.items()}
        models = (train_product(options, seed, SECONDS * options.scale, overrides)[0] for seed in range(options.seeds))
        scores = [accuracy(model, options, "val") for model in models]
        schedule = [f"{large} / {small} / {period}", carry] if period > 1 else [f"{large} / – / 1", "–"]
        rows.append([*schedule, momentum, "Kronecker" if kronecker else "RMSProp", spread(scores)])
    return table(["Large / small / period", "Carry", "Momentum", "Mirror", "Validation accuracy (%)"], rows)
