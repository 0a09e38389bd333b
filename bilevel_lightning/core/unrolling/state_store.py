"""Storage for the intermediate states to which a long solver step returns. Their tensors are on the CPU."""

from collections.abc import Callable

from ..trees import Tree


class StateStore:
    """A store of named states in memory.

    A subclass may outlast the process. All ranks must then make each call together.
    """

    def __init__(self) -> None:
        self._states: dict[str, Tree] = {}

    def open(self, identity: Callable[[], Tree], size: int) -> None:
        """Prepares `size` bytes for the computation that `identity` describes, and drops any other one's states."""

    def put(self, name: str, state: Tree) -> None:
        self._states[name] = state

    def get(self, name: str) -> Tree | None:
        return self._states.get(name)

    def drop(self, name: str) -> None:
        self._states.pop(name, None)
