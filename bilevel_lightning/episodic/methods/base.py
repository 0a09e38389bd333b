"""What an episodic method gets, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor, nn

from ...core.projection import Projection, Solution
from ...storage.descriptions import Described
from ..backbone import Network
from ..episodes import Episode
from ..inputs import rows
from .losses import SummedLoss


@dataclass
class StackProblem:
    """Episodes of one shape, and the module's losses.

    The losses take outputs (episodes, samples, width) and targets, and sum the episodes' means.

    Attributes:
        stack: The episodes, with a first dimension for them.
        width: The number of classes, or of regression targets.
        custom_lower: Whether the lower loss is the user's own, so that no special solver applies.
        seed: Of the Krylov probes.
        labels: What the first episode's classes were called. The targets count them from 0.
    """

    network: Network
    stack: Episode
    seeds: Sequence[int]
    width: int
    lower_loss: Callable[[Tensor, Tensor], Tensor]
    upper_loss: Callable[[Tensor, Tensor], Tensor]
    custom_lower: bool
    projection: Projection
    seed: int
    labels: tuple[int, ...] = ()

    @property
    def episodes(self) -> list[Episode]:
        return [rows(self.stack, index) for index in range(len(self.seeds))]

    @property
    def support_targets(self) -> Tensor:
        return self.stack.support_targets

    @property
    def query_targets(self) -> Tensor:
        return self.stack.query_targets

    def lower_loss_of(self, index: int) -> Callable[[Tensor, Tensor], Tensor]:
        """For a stack of that one episode."""
        return self.lower_loss.of_episode(index) if isinstance(self.lower_loss, SummedLoss) else self.lower_loss

    def upper_loss_of(self, index: int) -> Callable[[Tensor, Tensor], Tensor]:
        return self.upper_loss.of_episode(index) if isinstance(self.upper_loss, SummedLoss) else self.upper_loss

    @property
    def classifies(self) -> bool:
        return not self.support_targets.is_floating_point()


class MethodResult(NamedTuple):
    """A method's training pass over a task. The losses are sums over its episodes."""

    surrogate: Tensor  # its gradient in the upper variables is the sum of the hypergradients
    outputs: Tensor  # for the queries
    upper_loss: Tensor
    lower_loss: Tensor
    solution: Solution | None = None


class Adaptation(NamedTuple):
    """What a method has made of one support set.

    Attributes:
        weights: Those of the backbone that have changed.
        matrix: Of a linear head, (features, outputs).
        offset: That head's.
        normalize: Whether it takes feature vectors of length 1.
        columns: The outputs that count, where not all do.
        flat: Whether a sample's outputs are one flat row, and not in the backbone's own shape.
    """

    weights: Mapping[str, Tensor]
    matrix: Tensor | None = None
    offset: Tensor | None = None
    normalize: bool = False
    columns: list[int] | None = None
    flat: bool = True


class Method(Described, nn.Module, ABC):
    """The base class of the ways to adapt to an episode, such as `LogisticHead` and `MAML`.

    A method's own parameters, such as a penalty, are upper variables. To change only the losses, subclass
    `EpisodicModule` and keep one of the bundled methods.

    Attributes:
        implicit: Whether outcomes carry a projected solution.
        squared: Whether classes are fitted by squared error, in place of cross-entropy.
        batched: Whether it can take several episodes in one task.
        shardable: Whether it runs the network once for each episode, with the network's own weights.

    Examples:
        >>> [method.implicit for method in (bl.LogisticHead(), bl.MAML())]
        [True, False]
    """

    implicit = False
    squared = False
    batched = True
    shardable = False

    @abstractmethod
    def predict(self, problem: StackProblem) -> Tensor:
        """Returns the outputs for the queries, after adapting to the support. It must not read the query targets."""

    @abstractmethod
    def differentiate(self, problem: StackProblem) -> MethodResult:
        """Runs a training pass, and returns a surrogate loss whose gradient is the sum of the hypergradients."""

    def adaptation(self, problem: StackProblem) -> Adaptation:
        """Returns the weights that `predict` would apply to queries, for one episode that has none.

        It is optional: only `EpisodicModule.adapt` needs it.
        """
        raise NotImplementedError

    @property
    def uses_head(self) -> bool:
        """Whether the backbone's outputs are features for a head, and not the predictions themselves."""
        return True

    def attach(self, backbone: nn.Module) -> None:
        """Creates the parameters that depend on the backbone's. The module calls it once, when it is built."""

    def sync_parameters(self, backbone: nn.Module, *, drop_unused: bool = False) -> None:
        """Adds the parameters that belong to newly unfrozen weights of the backbone. It is called before each step.

        Before a fit it is called with `drop_unused`, and also removes the untrained parameters of frozen weights.
        """

    def add_stored_parameters(self, state_dict: Mapping[str, Any], prefix: str) -> None:
        """Creates the parameters that a checkpoint has under `prefix`, so that the checkpoint can be loaded."""
