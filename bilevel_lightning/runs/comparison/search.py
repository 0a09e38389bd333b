"""Solvers in turn on one problem, at one budget, after an equal search of their step sizes."""

import math
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field, replace

from .trials import Curve, Terms

SEARCH_SEED = 1000
_FIRST_FACTORS = {"upper_lr": 4.0}  # and 2 for the others
_WARM_UP = 1e-9  # of the budget, which is one step

Sizes = dict[str, float]


@dataclass
class Contender:
    """
    Attributes:
        run: Fills a curve, given step sizes and a seed.
        sizes: The step sizes that a search may change, and afterwards those that it chose.
        curves: One for each seed.
    """

    run: Callable[[Sizes, int, Curve], None]
    sizes: Sizes
    curves: list[Curve] = field(default_factory=list)

    def trial(self, sizes: Sizes, seed: int, terms: Terms, *, brief: bool = False) -> Curve:
        self.run(sizes, seed, curve := Curve(terms, brief))
        return curve


def compare(
    contenders: Mapping[str, Contender], terms: Terms, seeds: range, trials: int, say: Callable[[str], object]
) -> None:
    """Gives each contender its `curves`. The search has `trials` runs for each, on a seed of its own."""
    step = Terms(evaluations=1) if terms.evaluations else Terms(seconds=_WARM_UP * terms.budget)
    for contender in contenders.values():  # what is wrong shows now, and what is slow once is off the clock
        contender.trial(contender.sizes, SEARCH_SEED, replace(step, metric=terms.metric))
    for name, contender in contenders.items() if trials else ():
        search, costs = compass(contender.sizes), dict[tuple[float, ...], tuple[float, float]]()
        sizes: Sizes | None = next(search)
        while sizes is not None and len(costs) < trials:
            if (key := tuple(sizes.values())) not in costs:
                curve = contender.trial(sizes, SEARCH_SEED, terms, brief=True)
                say(f"Search, {name}, {described(sizes)}: {_outcome(curve)}")
                costs[key] = curve.cost
            sizes = search.send(costs[key])
        contender.sizes = dict(zip(contender.sizes, min(costs, key=costs.__getitem__), strict=True))
    for seed in seeds:
        for name, contender in contenders.items():
            contender.curves.append(contender.trial(contender.sizes, seed, terms))
            say(f"Seed {seed}, {name}: {_outcome(contender.curves[-1])}")


def compass(start: Sizes) -> Generator[Sizes | None, tuple[float, float], None]:
    """Yields step sizes and is sent their costs, and yields `None` when it has no more.

    It changes one size at a time by a factor, and goes on in a direction that helps. Where neither helps, that
    size's factor shrinks to its root. While runs diverge, it lowers all sizes.
    """
    best, factors = dict(start), {name: _FIRST_FACTORS.get(name, 2.0) for name in start}
    least = yield best
    while least == (math.inf, math.inf) and best and min(best.values()) > 1e-30:
        best = {name: size / 4 for name, size in best.items()}
        least = yield best
    while any(factor > 1.05 for factor in factors.values()):
        for name, factor in factors.items():
            before = best
            for change in (factor, 1 / factor):
                while (cost := (yield (tried := best | {name: float(f"{best[name] * change:.3g}")}))) < least:
                    best, least = tried, cost
                if best is not before:
                    break
            factors[name] = factor**0.5
    yield None


def described(sizes: Sizes) -> str:
    return ", ".join(f"{name} {size:.3g}" for name, size in sizes.items())


def _outcome(curve: Curve) -> str:
    if curve.failure:
        return curve.failure.partition(",")[0]
    spent = math.inf if curve.terms.target is None else curve.spent_until(curve.terms.target)
    return f"{curve.metric} {curve.final:.4g}" + (
        f", at the target after {spent:.3g} {curve.terms.unit}" if spent < math.inf else ""
    )
