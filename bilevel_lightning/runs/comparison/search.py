"""The comparison of solvers: a step-size search of equal length for each, and then one trial for each seed."""

import math
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field, replace

from .trials import Curve, Terms

SEARCH_SEED = 1000
_INITIAL_FACTORS = {"upper_lr": 4.0}  # the other step sizes start with a factor of 2
_WARM_UP_FRACTION = 1e-9  # a fraction of the time budget so small that the trial takes one step

Sizes = dict[str, float]


@dataclass
class Contender:
    """A solver in a comparison.

    Attributes:
        run: A function that trains with the given step sizes and seed, and fills the given curve.
        sizes: The step sizes from which the search starts, and afterwards those that it chose.
        curves: The learning curve of each seed.
    """

    run: Callable[[Sizes, int, Curve], None]
    sizes: Sizes
    curves: list[Curve] = field(default_factory=list)

    def trial(self, sizes: Sizes, seed: int, terms: Terms, *, brief: bool = False) -> Curve:
        self.run(sizes, seed, curve := Curve(terms, brief))
        return curve


def compare(
    contenders: Mapping[str, Contender], terms: Terms, seeds: range, trials: int, log: Callable[[str], object]
) -> None:
    """Tunes the step sizes of each solver, and then fills its `curves`.

    The search runs up to `trials` trials for each solver, on a separate seed.
    """
    warm_up = Terms(evaluations=1) if terms.evaluations else Terms(seconds=_WARM_UP_FRACTION * terms.budget)
    # A warm-up step reveals errors early, and keeps one-time costs out of the timed trials.
    for contender in contenders.values():
        contender.trial(contender.sizes, SEARCH_SEED, replace(warm_up, metric=terms.metric))
    for name, contender in contenders.items() if trials else ():
        search, costs = _compass_search(contender.sizes), dict[tuple[float, ...], tuple[float, float]]()
        sizes: Sizes | None = next(search)
        while sizes is not None and len(costs) < trials:
            if (key := tuple(sizes.values())) not in costs:
                curve = contender.trial(sizes, SEARCH_SEED, terms, brief=True)
                log(f"Search, {name}, {format_step_sizes(sizes)}: {_format_outcome(curve)}")
                costs[key] = curve.cost
            sizes = search.send(costs[key])
        contender.sizes = dict(zip(contender.sizes, min(costs, key=costs.__getitem__), strict=True))
    for seed in seeds:
        for name, contender in contenders.items():
            contender.curves.append(contender.trial(contender.sizes, seed, terms))
            log(f"Seed {seed}, {name}: {_format_outcome(contender.curves[-1])}")


def _compass_search(start: Sizes) -> Generator[Sizes | None, tuple[float, float], None]:
    """Runs a compass search: it yields step sizes and is sent their costs, and yields `None` at the end.

    It multiplies or divides one step size at a time by a factor, and continues in a direction that lowers the cost.
    When neither direction helps any more, that factor shrinks to its square root. As long as the trials diverge at the
    start, it lowers all step sizes.
    """
    best, factors = dict(start), {name: _INITIAL_FACTORS.get(name, 2.0) for name in start}
    best_cost = yield best
    while best_cost == (math.inf, math.inf) and best and min(best.values()) > 1e-30:
        best = {name: size / 4 for name, size in best.items()}
        best_cost = yield best
    while any(factor > 1.05 for factor in factors.values()):
        for name, factor in factors.items():
            before = best
            for change in (factor, 1 / factor):
                while (cost := (yield (candidate := best | {name: float(f"{best[name] * change:.3g}")}))) < best_cost:
                    best, best_cost = candidate, cost
                if best is not before:
                    break
            factors[name] = factor**0.5
    yield None


def format_step_sizes(sizes: Sizes) -> str:
    return ", ".join(f"{name} {size:.3g}" for name, size in sizes.items())


def _format_outcome(curve: Curve) -> str:
    if curve.failure:
        return curve.failure.partition(",")[0]
    spent = math.inf if curve.terms.target is None else curve.spent_until(curve.terms.target)
    return f"{curve.metric} {curve.final:.4g}" + (
        f", at the target after {spent:.3g} {curve.terms.unit}" if spent < math.inf else ""
    )
