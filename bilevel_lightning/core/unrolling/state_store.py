"""Where a long step keeps the states that it will come back to. Their tensors are on the host."""

from collections.abc import Callable

from ..trees import Tree


class StateStore:
    """This one is in memory. Another may outlast the process, and then all workers make each call together."""

    def __init__(self) -> None:
        self._things: dict[str, Tree] = {}

    def open(self, identity: Callable[[], Tree], size: int) -> None:
        """For the work that `identity` names, which will need `size` bytes. What other work has left is dropped."""

    def put(self, name: str, thing: Tree) -> None:
        self._things[name] = thing

    def get(self, name: str) -> Tree | None:
        return self._things.get(name)

    def drop(self, name: str) -> None:
        self._things.pop(name, None)
