"""The base classes of methods that work on features, which the backbone computes once for each episode."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ...core.derivatives import require_scalar
from ...core.errors import BilevelError
from ...runtime.copying import deep_copy
from ...runtime.logging import warn
from ...runtime.randomness import host_defaults
from ..inputs import map_inputs, shapes
from .base import Adaptation, Method, MethodResult, StackProblem
from .losses import target_matrix


def embed_episodes(problem: StackProblem) -> Tensor:
    """Embeds the support and the queries in one pass, or in two if their shapes differ, as those of texts may."""
    network, (support, _, query, _) = problem.network, problem.stack
    if shapes(support, 2) == shapes(query, 2):
        return network.each(map_inputs(lambda *parts: torch.cat(parts, 1), support, query), problem.seeds)
    half, query_seeds = replace(network, stats_weight=network.stats_weight / 2), [seed + 1 for seed in problem.seeds]
    first, second = (
        (None, None) if network.sharded else (half.each(support, problem.seeds), half.each(query, query_seeds))
    )
    if first is None or second is None or first.shape[2] != second.shape[2]:
        cause = (
            "A sharded backbone takes them in one pass" if network.sharded else "Their features differ in number too"
        )
        raise BilevelError(
            f"The support's inputs have the shape {shapes(support, 2)}, and the queries' "
            f"{shapes(query, 2)}. {cause}: pad both to one length."
        )
    return torch.cat([first, second], 1)


class EmbeddingMethod(Method):
    """What `FeatureMethod` and `HeadMethod` share: the features of an episode, and layers that depend on their number.

    Attributes:
        regresses: Whether it takes floating-point targets. Otherwise they are refused.
        built_for: A buffer with one element for each feature that `build` has got. Without a `build` there is none.
    """

    shardable = True
    regresses = True
    built_for: Tensor

    def __init__(self) -> None:
        super().__init__()
        if self.overrides("build"):
            self.register_buffer("built_for", torch.zeros(0, device="cpu"))

    def build(self, features: int) -> None:
        """Creates the layers that depend on the number of features. It is optional.

        It is called once: before a Trainer starts, when a checkpoint is loaded, or at the module's first call. Its
        random numbers follow the run's seed, and are the same on every worker.
        """

    def prepared(self, features: Tensor) -> Tensor:
        """Transforms the features of the support and of the queries alike. The default leaves them as they are.

        They have the shape (episodes, samples, features). A method that is not `transductive` must take each row alone.
        """
        return features

    @staticmethod
    def class_means(features: Tensor, targets: Tensor) -> Tensor:
        """Returns the mean of each class's features, in the shape (classes, features), for one-hot `targets`."""
        return targets.mT @ features / targets.sum(-2).clamp_min(1).unsqueeze(-1)

    @property
    def awaits_build(self) -> bool:
        return "built_for" in self._buffers and not len(self.built_for)

    def build_for(self, features: int) -> None:
        if self.awaits_build:
            like, older = self.built_for, set(self.modules())
            with torch.inference_mode(False):
                with host_defaults(torch.float32):
                    self.build(features)
                self.to(like.device, like.dtype).built_for = like.new_zeros(features)
            for layer in set(self.modules()) - older:
                layer.training = layer.training and self.training
        elif "built_for" in self._buffers and features != len(self.built_for):
            raise BilevelError(
                f"{type(self).__name__} was built for {len(self.built_for)} features, and now meets {features}. Keep "
                "the backbone and the inputs' size as in training, or train a new module."
            )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        if features := len(state_dict.get(f"{prefix}built_for", ())):
            self.build_for(features)
        super()._load_from_state_dict(state_dict, prefix, *others)

    def _raw_features(self, problem: StackProblem) -> Tensor:
        """Returns the backbone's features of the support, followed by those of the queries."""
        if not (self.regresses or problem.labels):
            raise BilevelError(
                f"{type(self).__name__} only classifies, and these targets are not class labels. Use RidgeHead, ANIL, "
                "IMAML or MAML."
            )
        # A copy is given out, since a user's method may change it in place.
        return embed_episodes(problem) if problem.features is None else problem.features.clone()

    def _features(self, problem: StackProblem) -> tuple[Tensor, Tensor]:
        """Returns the prepared features of the support and of the queries."""
        return self._split(self.prepared(self._raw_features(problem)), problem.support_targets.shape[1])

    @staticmethod
    def _split(features: Tensor, shots: int) -> tuple[Tensor, Tensor]:
        support, query = features.split([shots, features.shape[1] - shots], 1)
        return support, query

    @staticmethod
    def _matrix(targets: Tensor, like: Tensor, problem: StackProblem) -> Tensor:
        """Returns one-hot classes, or the targets' own values, with one row for each row of `like`."""
        return target_matrix(targets if problem.labels else targets.to(like.dtype), like, problem.width)

    def _each(self, function: Callable[..., Tensor], *stacks: Tensor) -> Tensor:
        """Calls a function of one episode on a stack: at once if the method is `batched`, and otherwise in a loop."""
        if self.batched:
            return function(*stacks)
        return torch.stack([function(*(stack[index] for stack in stacks)) for index in range(len(stacks[0]))])

    def _outputs(self, logits: Callable[..., Tensor], *stacks: Tensor, problem: StackProblem) -> Tensor:
        """Returns the scaled `logits`, whose last argument is the queries, and requires their shape."""

        def checked(*arguments: Tensor) -> Tensor:
            outputs, shape = logits(*arguments), (*arguments[-1].shape[:-1], problem.width)
            if not isinstance(outputs, Tensor) or outputs.shape != shape:
                returned = tuple(outputs.shape) if isinstance(outputs, Tensor) else type(outputs).__name__
                raise BilevelError(
                    f"{type(self).__name__}.logits returned {returned}. Return a tensor of the shape {shape}, with a "
                    "row for each query and a column for each class or target."
                )
            return outputs

        return self.scaled(self._each(checked, *stacks), problem)

    def _warn_if_lower_loss_is_ignored(self, problem: StackProblem) -> None:
        if problem.custom_lower:
            warn(f"{type(self).__name__} does not use the module's `lower_loss`. Only its `upper_loss` applies.")

    def _adapted_outputs(self, state: Tensor, targets: Tensor, query: Tensor) -> Tensor:
        """Returns the unscaled outputs for raw query features, from what `_adaptation_from` has kept of a support."""
        raise NotImplementedError

    def _adaptation_from(self, state: Tensor, support: Tensor, problem: StackProblem) -> Adaptation:
        targets, scale = (
            self._matrix(problem.support_targets, support, problem),
            self.scaled(state.new_ones(()), problem),
        )
        return Adaptation({}, head=AdaptedHead(self, state, targets, scale))


class AdaptedHead(nn.Module):
    """A copy of a method with what it needs of one support set, which maps the queries' features to their outputs.

    Users pickle it as a part of `Adapted`, so its name and attributes must stay.

    Attributes:
        state: The support's features, or the solved head, as a stack of one episode.
        targets: The support's target matrix, as such a stack.
    """

    def __init__(self, method: EmbeddingMethod, state: Tensor, targets: Tensor, scale: Tensor) -> None:
        super().__init__()
        self.state, self.targets, self.scale = (nn.Parameter(part.detach().clone()) for part in (state, targets, scale))
        self.method = deep_copy(method)

    def forward(self, features: Tensor) -> Tensor:
        return self.method._adapted_outputs(self.state, self.targets, features[None])[0] * self.scale


class FeatureMethod(EmbeddingMethod):
    """The base class of few-shot methods that map the features of the support and of the queries to logits.

    A subclass must implement `logits`, and training differentiates through that. For a head that minimises a loss on
    the support, subclass `HeadMethod`.

    The method's parameters and buffers are trained, stored and synchronised as the backbone's are, and its dropout
    follows the episode's seed. So a run is the same for any `micro_batch` and number of workers. It computes in float32
    or float64, whatever the backbone's precision.

    Attributes:
        transductive: Whether a query's logits may depend on the other queries, which marks all scores as transductive.
            Otherwise the first step and each evaluated episode are tested for such a dependence, and it is refused.
        regresses: Whether it takes floating-point targets. Otherwise they are refused.
        batched: Whether its functions also accept a leading episode dimension, which is quicker. They must then draw no
            random numbers, and keep the episodes apart. A subclass does not inherit it.

    Examples:
        >>> class NearestMean(bl.FeatureMethod):
        ...     def logits(self, support, targets, query):
        ...         return -torch.cdist(query, self.class_means(support, targets))
        >>> model = bl.EpisodicModule(nn.Identity(), NearestMean())
        >>> support, labels = torch.tensor([[3.0, 0.0], [0.0, 3.0]]), torch.tensor([0, 1])
        >>> model(support, labels, torch.tensor([[0.2, 2.5]])).argmax(1)
        tensor([1])
    """

    @abstractmethod
    def logits(self, support: Tensor, targets: Tensor, query: Tensor) -> Tensor:
        """Returns the class scores or the regressed values of one episode's queries, in the shape (queries, outputs).

        Evaluation calls it under `torch.no_grad`, so put any gradient steps of your own under `torch.enable_grad`.

        Args:
            support: The support's features, in the shape (examples, features).
            targets: Their one-hot classes or their regression targets, in the shape (examples, outputs).
            query: The queries' features, in the shape (queries, features).
        """

    def auxiliary_loss(self, support: Tensor, targets: Tensor, query: Tensor, query_targets: Tensor) -> Tensor:
        """Returns a term that training adds to one episode's upper loss. It is optional, and evaluation leaves it out.

        The arguments are those of `logits`, and the queries' targets in the same form as the support's.
        """
        return support.new_zeros(support.shape[:-2])

    def predict(self, problem: StackProblem) -> Tensor:
        self._warn_if_lower_loss_is_ignored(problem)
        support, query = self._features(problem)
        targets = self._matrix(problem.support_targets, support, problem)
        return self._outputs(self.logits, support, targets, query, problem=problem)

    def differentiate(self, problem: StackProblem) -> MethodResult:
        outputs = self.predict(problem)
        upper_loss = problem.upper_loss(outputs, problem.query_targets)
        if self.overrides("auxiliary_loss"):
            support, query = self._features(problem)
            targets = self._matrix(problem.support_targets, support, problem)
            episodes = zip(support, targets, query, self._matrix(problem.query_targets, query, problem), strict=True)
            upper_loss = upper_loss + sum(require_scalar(self.auxiliary_loss(*one), "auxiliary") for one in episodes)
        return MethodResult(upper_loss, outputs, upper_loss, torch.zeros_like(upper_loss))

    def adaptation(self, problem: StackProblem) -> Adaptation:
        support = self._raw_features(problem)
        return self._adaptation_from(support, support, problem)

    def _adapted_outputs(self, state: Tensor, targets: Tensor, query: Tensor) -> Tensor:
        support, query = self._split(self.prepared(torch.cat([state, query], 1)), state.shape[1])
        return self._each(self.logits, support, targets.clone(), query)
