"""The interface of a few-shot method: its base class, the problem that it gets, and the results that it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor, nn

from ...core.projection import Projection, Solution
from ...storage.descriptions import Described
from ..backbone import Network
from ..episodes import Episode
from ..inputs import rows
from .losses import SummedLoss, weighted_targets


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
        features: The backbone's features of the support and then of the queries, if they are known already.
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
    features: Tensor | None = None

    def split(self) -> list["StackProblem"]:
        """Returns a problem for each episode."""
        if len(self.seeds) == 1:
            return [self]
        features = [None] * len(self.seeds) if self.features is None else self.features.split(1)
        return [
            replace(
                self,
                stack=rows(self.stack, slice(index, index + 1)),
                seeds=[seed],
                lower_loss=self.lower_loss_of(index),
                upper_loss=self.upper_loss_of(index),
                features=features[index],
            )
            for index, seed in enumerate(self.seeds)
        ]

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

    @cached_property
    def weighted_targets(self) -> tuple[Tensor, Tensor]:
        """The support's target matrix, and sample weights that sum to 1 in each episode and balance the classes."""
        targets = self.support_targets
        like = targets.new_empty(*targets.shape[:2], 0, dtype=self.network.dtype)
        return weighted_targets(targets, like, self.width)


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
        head: A module from the backbone's features to the outputs, for a head that is not a matrix.
    """

    weights: Mapping[str, Tensor]
    matrix: Tensor | None = None
    offset: Tensor | None = None
    normalize: bool = False
    columns: list[int] | None = None
    flat: bool = True
    head: nn.Module | None = None


def _is_bundled(cls: type) -> bool:
    return cls.__module__.startswith("bilevel_lightning.")


class Method(Described, nn.Module, ABC):
    """The abstract base class of all few-shot methods, such as `LogisticHead` and `MAML`.

    For a method of your own, subclass `FeatureMethod` or `HeadMethod`. To change only the losses, subclass
    `EpisodicModule` and keep one of the bundled methods. A direct subclass must implement `predict` and
    `differentiate`.

    A method's own parameters, such as a penalty, are upper variables.

    Attributes:
        transductive: Whether a query's output may depend on the other queries.
        implicit: Whether it differentiates implicitly, so that its results carry a projected solution.
        squared: Whether classes are fitted by squared error, in place of cross-entropy.
        batched: Whether it takes several episodes at once, and draws no random numbers. A subclass does not inherit it.
        shardable: Whether it runs the network once for each episode, with the network's own weights.

    Examples:
        >>> [method.implicit for method in (bl.LogisticHead(), bl.MAML())]
        [True, False]
    """

    transductive = False
    implicit = False
    squared = False
    batched = False
    shardable = False

    is_bundled = True
    _user_names: frozenset[str] = frozenset()  # what the classes that are not the library's define
    _unknown_to_adaptation = frozenset({"predict", "scaled"})

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.batched = vars(cls).get("batched", False)  # a subclass may add dropout, or statistics of one episode
        cls.is_bundled = _is_bundled(cls)
        users = [base for base in cls.__mro__ if base not in Method.__mro__ and not _is_bundled(base)]
        cls._user_names = frozenset(name for base in users for name in vars(base))

    def overrides(self, *names: str) -> bool:
        """Returns whether a user's class defines one of these functions."""
        return not self._user_names.isdisjoint(names)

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

    def why_not_adapt(self) -> str | None:
        """Returns the reason why `adaptation` would not predict what `predict` does, or `None`."""
        for cls in type(self).__mro__:
            if "adaptation" in vars(cls) and cls is not Method:
                break
            if overridden := vars(cls).keys() & self._user_names & self._unknown_to_adaptation:
                return f"{cls.__name__} has a `{min(overridden)}` of its own, and no `adaptation` that follows it"
        return None

    def scaled(self, outputs: Tensor, problem: StackProblem) -> Tensor:
        """Applies a learnt scale to the queries' outputs, if the method keeps one apart from them."""
        return outputs

    @property
    def uses_head(self) -> bool:
        """Whether the backbone's outputs are features for a head, and not the predictions themselves."""
        return True

    @property
    def awaits_build(self) -> bool:
        """Whether it has layers that depend on the number of features, and `build_for` has yet to create them."""
        return False

    def build_for(self, features: int) -> None:
        """Creates those layers if that is still due, and otherwise requires the number of features that they take."""

    def attach(self, backbone: nn.Module) -> None:
        """Creates the parameters that depend on the backbone's. The module calls it once, when it is built."""

    def sync_parameters(self, backbone: nn.Module, *, drop_unused: bool = False) -> None:
        """Adds the parameters that belong to newly unfrozen weights of the backbone. It is called before each step.

        Before a fit it is called with `drop_unused`, and also removes the untrained parameters of frozen weights.
        """

    def add_stored_parameters(self, state_dict: Mapping[str, Any], prefix: str) -> None:
        """Creates the parameters that a checkpoint has under `prefix`, so that the checkpoint can be loaded."""
