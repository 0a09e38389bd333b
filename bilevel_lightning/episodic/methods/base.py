"""The interface of a few-shot method: its base class, the problem that it gets, and the results that it returns."""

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
    """Episodes of one shape, with the network and the module's losses.

    The losses take outputs of the shape (episodes, samples, width) and targets, and return the sum of the episodes'
    means.

    Attributes:
        stack: The episodes, with a leading episode dimension.
        seeds: The seed of each episode.
        width: The number of classes, or of regression targets.
        custom_lower: Whether the lower loss is the user's own, so that no specialised solver applies.
        seed: The seed of the Krylov probes.
        labels: The original labels of the first episode's classes. The targets count the classes from 0.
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
        """Returns the lower loss for a stack that holds only the episode at `index`."""
        return self.lower_loss.of_episode(index) if isinstance(self.lower_loss, SummedLoss) else self.lower_loss

    def upper_loss_of(self, index: int) -> Callable[[Tensor, Tensor], Tensor]:
        """Returns the upper loss for a stack that holds only the episode at `index`."""
        return self.upper_loss.of_episode(index) if isinstance(self.upper_loss, SummedLoss) else self.upper_loss

    @property
    def classifies(self) -> bool:
        return not self.support_targets.is_floating_point()


class MethodResult(NamedTuple):
    """The result of a method's training pass. The losses are sums over the episodes.

    Attributes:
        surrogate: A scalar whose gradient in the upper variables is the sum of the episodes' hypergradients.
        outputs: The outputs for the queries.
        solution: The projected solution of the linear system, for an implicit method.
    """

    surrogate: Tensor
    outputs: Tensor
    upper_loss: Tensor
    lower_loss: Tensor
    solution: Solution | None = None


class Adaptation(NamedTuple):
    """The result of adapting to one support set.

    Attributes:
        weights: The backbone's weights that have changed, by name.
        matrix: The weight of a linear head, of the shape (features, outputs).
        offset: The bias of that head.
        normalize: Whether the head takes feature vectors of length 1.
        columns: The outputs to keep, or `None` for all.
        flat: Whether the outputs of a sample are flattened to one row, and do not keep the backbone's own shape.
    """

    weights: Mapping[str, Tensor]
    matrix: Tensor | None = None
    offset: Tensor | None = None
    normalize: bool = False
    columns: list[int] | None = None
    flat: bool = True


class Method(Described, nn.Module, ABC):
    """The abstract base class of few-shot methods, such as `LogisticHead` and `MAML`.

    A subclass must implement `predict` and `differentiate`.

    A method's own parameters, such as a penalty, are upper variables. To change only the losses, subclass
    `EpisodicModule` and keep one of the bundled methods.

    Attributes:
        implicit: Whether it differentiates implicitly, so that its results carry a projected solution.
        squared: Whether classes are fitted by squared error, in place of cross-entropy.
        batched: Whether it can take several episodes in one problem.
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
