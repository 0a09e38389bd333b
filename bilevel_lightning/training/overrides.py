"""Lightning's hooks are empty, so subclasses write them without calling `super()`. Ours must run all the same."""

import functools
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

Hook = Callable[..., Any]


def is_overridden(method: object, base: type) -> bool:
    """Whether a module's bound `method` is not one that `base` wrote."""
    return getattr(method, "__func__", None) not in vars(base).values()


def is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in ("bilevel_lightning", "bilevel_tasks")


def complete_hooks(kind: type, names: Iterable[str]) -> None:
    """Makes each of these hooks of a user's class end with ours, unless it has called ours itself."""
    for name in names:
        written = getattr(kind, name)
        if is_ours(kind):
            if name in vars(kind):
                setattr(kind, name, _counted(written, name))
        elif not getattr(written, "_ends_with_ours", False):
            ours = next(vars(base)[name] for base in kind.__mro__ if is_ours(base) and name in vars(base))
            setattr(kind, name, _followed_by(written, ours, name))


def _calls(owner: object) -> Counter[str]:
    return vars(owner).setdefault("_our_hook_calls", Counter())


def _counted(ours: Hook, name: str) -> Hook:
    @functools.wraps(ours)
    def hook(self: object, *arguments: object, **named: object) -> object:
        _calls(self)[name] += 1
        return ours(self, *arguments, **named)

    vars(hook)["_ends_with_ours"] = True
    return hook


def _followed_by(written: Hook, ours: Hook, name: str) -> Hook:
    @functools.wraps(written)
    def hook(self: object, *arguments: object, **named: object) -> object:
        before = _calls(self)[name]
        result = written(self, *arguments, **named)
        if _calls(self)[name] != before:
            return result
        our_result = ours(self, *arguments, *named.values())
        return our_result | (result or {}) if isinstance(our_result, dict) else result

    vars(hook)["_ends_with_ours"] = True
    return hook
