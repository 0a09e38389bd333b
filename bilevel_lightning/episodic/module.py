"""The module for few-shot learning, where each episode has a lower problem of its own."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..core.devices import memory_budget
from ..core.errors import BilevelError, Checks
from ..core.seeds import derive_seed
from ..core.solvers.adavspag import AdaVSPAG
from ..core.solvers.base import Solver, fixed_micro_batch
from ..data.evaluation_sets import sets_of
from ..engine.metrics import Metrics
from ..engine.state.resume import restore_freezing
from ..engine.variables import Groups, Placement, converter_for, trainable
from ..parallel.collectives import all_objects
from ..parallel.sharding.parallelize import check_solver
from ..runtime.randomness import host_defaults, seeded
from ..storage.checkpoint_format import CheckpointDict, package_entry
from ..storage.files import atomic_write
from ..training.data import data_state
from ..training.lightning_patches import is_overridden, modes_as_flagged
from ..training.module import SolverModule
from .adapted import Adapted
from .backbone import Batching, Network, PretrainedLayer, load_backbone_weights, warn_of_other_pooling
from .batching.sizing import CPU_MICRO_BATCH, GPU_MICRO_BATCH
from .data import EpisodicData
from .episodes import Episode, HasPicture, NamesClasses, encode_labels, scores_by_label, validate_episode
from .inputs import Inputs, map_inputs, rows
from .methods.base import Method
from .methods.heads import LogisticHead
from .methods.losses import episode_loss, query_loss, support_loss
from .objective import EpisodicObjective
from .stack_problems import EpisodeLosses, StackProblemFactory

_TRIAL_QUERIES = 64


class EpisodicModule(SolverModule):
    """The LightningModule for few-shot learning, which trains a backbone so that it adapts well to new episodes.

    Choose it when each sample is a small task with a lower problem of its own. The backbone and the method's parameters
    are the upper variables. For losses of your own, subclass it and write `lower_loss` and `upper_loss`.
    Parameters that you add to the module for these losses are upper variables too.

    In training, batch norm uses the statistics of one episode. In evaluation it uses the running ones, so that a
    query's prediction does not depend on the other queries. The paper's theorem does not cover episodes, since no lower
    variable is carried from step to step.

    The features of a Hugging Face output are the first that it has of `image_embeds`, `text_embeds`, `pooler_output`,
    `logits` and `last_hidden_state`. The last is averaged over the unmasked positions. If a backbone lets the samples
    of a batch influence each other even in evaluation mode, it gets one query at a time, in a batch with the support.

    On a GPU, or with a `micro_batch` that you give, the episodes of a micro-batch share each pass through the backbone.
    Each keeps its own batch statistics and dropout masks, so the run is the same to rounding. A GPU's default is up to
    16 episodes, as many as keep their activations in a quarter of its memory. A network that `vmap` cannot take runs
    one episode at a time, and the run says why. This happens if you have compiled the network, or if it has activation
    checkpoints, branches on a tensor's value, or draws random numbers outside dropout layers.

    A backbone whose attribute `takes_episodes_as_one_batch` is true needs no `vmap` under a head method. The
    attribute promises that the backbone draws no random numbers, and that its samples interact only in torch's batch
    norm. The bundled backbones have it. A CPU still takes large episodes one at a time, which is quicker there.

    To train any method with a torch optimizer, give the solver `period=1` and a `TorchOptimizer` as its `mirror`.

    Args:
        backbone: Maps a batch of inputs to one row of features for each, or to a Hugging Face output.
        method: How to adapt to an episode. The default is `LogisticHead()`. Subclass `FeatureMethod` for your own.
        solver: An `AdaVSPAG`, whose batch sizes count episodes.
        transductive: Evaluates with the batch statistics of the episode, queries included, as many published results
            do.
        backbone_weights: A file with the state dict that a new run starts from.

    Examples:
        >>> model = bl.EpisodicModule(nn.Linear(2, 16), bl.LogisticHead())
        >>> support, labels = torch.tensor([[3.0, 0.0], [0.0, 3.0]]), torch.tensor([0, 1])
        >>> model(support, labels, torch.tensor([[0.2, 2.5]])).argmax(1)
        tensor([1])
    """

    _BL_DATA = EpisodicData
    output_names: tuple[str, ...] = ("episode.png",)

    def __init__(
        self,
        backbone: nn.Module,
        method: Method | None = None,
        solver: Solver | None = None,
        transductive: bool = False,
        backbone_weights: str | None = None,
    ) -> None:
        super().__init__(solver or AdaVSPAG(upper_lr=1e-3, large_batch=8, small_batch=2, period=4, carry="auto"))
        with Checks(self) as check:
            check.instance(nn.Module, backbone=backbone)
            check.instance(Method, method=method)
            check.that(
                self.solver.episodic,
                f"{type(self.solver).__name__} is a solver for a lower network that lives across steps; use AdaVSPAG.",
            )
            check.that(
                self.solver.batch_size(0) is not None or not self.solver.episodic,
                "AdaPAG takes the whole data set, and episodes have no end; use AdaVSPAG with `period=1`.",
            )
            check.that(
                self.solver.plain_batches()[0] == 0,
                "`lower_steps` trains a lower network that lives across steps, and episodes have none; "
                "set the method's own `steps`.",
            )
        self.backbone = backbone
        if any(isinstance(layer, PretrainedLayer) and layer.starts_trained for layer in backbone.modules()):
            self.starts_trained = True
        self.method = method or LogisticHead()
        self.method.attach(backbone)
        if self.method.uses_head:
            warn_of_other_pooling(backbone)
        self.transductive = transductive
        self.backbone_weights = backbone_weights
        self._bl_batching = Batching()

    def lower_loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Returns the mean loss of one episode's support, without the method's penalty.

        The default is cross-entropy with the same weight for each class, or the squared error for floating-point
        targets. `outputs` has one row for each sample.
        """
        return episode_loss(partial(support_loss, squared=self.method.squared), outputs, targets)

    def upper_loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Returns the mean loss of one episode's queries. The default is cross-entropy or the squared error."""
        return episode_loss(query_loss, outputs, targets)

    def forward(self, support_inputs: Inputs, support_targets: Tensor, query_inputs: Inputs) -> Tensor:
        """Adapts to the support as a test does, and returns the queries' class scores or regressed values.

        Column c scores the label c. If a label is negative or above 65,535, the columns follow the sorted labels.
        Without a head, the outputs keep the backbone's own shape.
        """
        self._bl_build_method(support_inputs, torch.initial_seed())
        with self._bl_evaluating() as (objective, network):
            problem = objective.problem_of(network, support_inputs, support_targets, query_inputs)
            return scores_by_label(objective.predict(problem)[0], problem.labels)

    def embed(self, inputs: Inputs) -> Tensor:
        """Returns the backbone's features in evaluation mode, with one row for each input and no gradient."""
        with self._bl_evaluating() as (objective, network):
            return network(map_inputs(objective.factory.convert, inputs), 0)

    @contextmanager
    def _bl_evaluating(self) -> Iterator[tuple[EpisodicObjective, Network]]:
        objective = self._bl_objective((), self._bl_placement(), self.run_record.state.metrics)
        with modes_as_flagged(self), objective.test_network() as network:
            yield objective, network

    def build_method(self, data: EpisodicData) -> None:
        """Calls the method's `build` for the features of this data, if that is still due. A Trainer does so itself."""
        sampler = next(filter(None, data.samplers.values()), None)
        if sampler is not None and self.method.awaits_build:
            if self._trainer is not None:  # Lightning does both only after `configure_model`.
                self.trainer.precision_plugin.convert_module(self)
                self.trainer.strategy.model_to_device()
            seed = all_objects(torch.initial_seed(), self._bl_placement().workers)[0]
            with seeded(0):
                inputs = validate_episode(sampler(np.random.default_rng(0))).support_inputs
            self._bl_build_method(inputs, seed)

    def _bl_build_method(self, inputs: Inputs, seed: int) -> None:
        if self.method.awaits_build:
            features = self.embed(rows(inputs, slice(2))).shape[1]
            with seeded(derive_seed(seed, "method")):
                self.method.build_for(features)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Predicts one episode for `Trainer.predict`, whose loader must have `batch_size=None`."""
        if not isinstance(batch, list | tuple) or len(batch) not in (3, 4):
            raise BilevelError(
                "`predict` takes one episode at a time: support inputs, support targets and query inputs. Give it a "
                "`DataLoader(episodes, batch_size=None)`."
            )
        return self(*batch[:3])

    def adapt(self, support_inputs: Inputs, support_targets: Tensor) -> nn.Module:
        """Returns a plain module that maps queries to what `forward` gives for them. `torch.export` accepts it.

        Under a transductive method, the queries of one call see each other.
        """
        if (obstacle := self.why_not_adapt()) is not None:
            raise BilevelError(f"{obstacle}. Call the module itself with the support and the queries.")
        if not self.method.is_bundled:  # this builds the method, and holds it to its declaration
            self(support_inputs, support_targets, rows(support_inputs, slice(_TRIAL_QUERIES)))
        with self._bl_evaluating() as (objective, network):
            problem = objective.problem_of(network, support_inputs, support_targets, rows(support_inputs, slice(0)))
            adaptation = self.method.adaptation(problem)
        return Adapted(self.backbone, adaptation, problem.labels, support_inputs, problem.network.fixed_support)

    @property
    def is_transductive(self) -> bool:
        """Whether a query's output may depend on the other queries, by `transductive` or by the method's own."""
        return self.transductive or self.method.transductive

    @property
    def embeds_once(self) -> bool:
        """Whether an input has the same features in every episode of an evaluation."""
        return self.method.shardable and not self.transductive

    def bears(self, dtype: torch.dtype) -> bool:
        return self.method.shardable

    def why_not_adapt(self) -> str | None:
        """Returns the reason why `adapt` cannot be used, or `None` if it can."""
        if self.transductive:
            return "A transductive module adapts to its queries too"
        if self._bl_shards is not None:
            return "A sharded backbone cannot be copied; load its checkpoint on one worker"
        return self.method.why_not_adapt()

    def configure_model(self) -> None:
        super().configure_model()
        on_gpu = self._trainer is not None and self.trainer.strategy.root_device.type != "cpu"
        self._bl_batching = Batching(use_vmap=on_gpu or fixed_micro_batch(self.solver) is not None)
        if (data := self._bl_datamodule()) is not None:
            with host_defaults(torch.get_default_dtype()):  # Lightning has made the GPU the default device here.
                self.build_method(data)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.backbone_weights and not self.trainer.ckpt_path and self.run_record.state.solver.step == 0:
            load_backbone_weights(self.backbone, self.backbone_weights)
        if not self.trainer.ckpt_path and self.trainer.global_step == 0:
            self.method.sync_parameters(self.backbone, drop_unused=True)
        return super().configure_optimizers()

    def on_load_checkpoint(self, checkpoint: CheckpointDict) -> None:
        super().on_load_checkpoint(checkpoint)
        self.run_record.data_state = state = data_state(checkpoint)
        data, stage = self._bl_datamodule(), None if self._trainer is None else self._trainer.state.fn
        # Lightning gives a checkpoint's state only to a data module of the class that wrote it.
        if state and data and stage and stage in ("validate", "test") and type(data).__qualname__ not in checkpoint:
            data.keep_split(state)
            data.setup(stage.value)

    def _bl_resume(self, checkpoint: CheckpointDict, solver_name: str) -> None:
        self.method.sync_parameters(self.backbone, drop_unused=True)
        restore_freezing(self, package_entry(checkpoint).get("training") or {})
        self.method.add_stored_parameters(checkpoint["state_dict"], "method.")
        super()._bl_resume(checkpoint, solver_name)

    def save_outputs(self, folder: Path) -> list[Path]:
        data = self._bl_datamodule()
        sampler = None if data is None else data.samplers[sets_of("test", data.samplers)[0]]
        if sampler is None:
            return []
        from .pictures import draw_episode  # matplotlib is slow to import

        draw = sampler.pictured if isinstance(sampler, HasPicture) else sampler
        episode, labels, *_ = encode_labels(Episode(*draw(np.random.default_rng(0))))
        names = sampler.class_names(np.random.default_rng(0)) if isinstance(sampler, NamesClasses) else map(str, labels)
        figure = draw_episode(episode, self(*episode[:3]).cpu(), list(names))
        if figure is None:
            return []
        with atomic_write(folder / "episode.png") as file:
            figure.savefig(file, format="png", dpi=150)
        return [folder / "episode.png"]

    def _bl_datamodule(self) -> EpisodicData | None:
        data = None if self._trainer is None else vars(self._trainer).get("datamodule")
        return data if isinstance(data, EpisodicData) else None

    def _bl_groups(self) -> Groups:
        self.method.sync_parameters(self.backbone)
        upper = trainable(self)
        if not upper:
            raise BilevelError("The module has no trainable parameter. Unfreeze part of the backbone.")
        return (upper,)

    def _bl_network(self) -> nn.Module:
        return self.backbone

    def _bl_parts(self) -> dict[str, Any]:
        return {"method": self.method, "solver": self.solver, "transductive": self.transductive}

    def _bl_check_sharding(self, check: Checks) -> None:
        check_solver(check, self.solver, 0)
        check.that(
            self.method.shardable,
            f"{type(self.method).__name__} may need the whole network on each worker, and cannot be sharded; use "
            "a method on features, such as LogisticHead or ProtoNet, or train without sharding.",
        )

    @property
    def micro_batch(self) -> int:
        """The most episodes that a rank takes in one pass.

        Under sharding it is 1, so that all ranks make the same passes whatever the shapes of their episodes.
        """
        if self._bl_shards is not None:
            return 1
        return fixed_micro_batch(self.solver) or (CPU_MICRO_BATCH if self.device.type == "cpu" else GPU_MICRO_BATCH)

    def _bl_objective(self, groups: Groups, placement: Placement, metrics: Metrics) -> EpisodicObjective:
        # A module that is assigned to one of these names is hidden by the method.
        lower = self._modules.get("lower_loss") or self.lower_loss
        upper = self._modules.get("upper_loss") or self.upper_loss
        data = self._bl_datamodule()
        factory = StackProblemFactory(
            self.method,
            EpisodeLosses(lower, upper, is_overridden(lower, EpisodicModule), is_overridden(upper, EpisodicModule)),
            self.solver.projection,
            metrics.loss_logger,
            converter_for(self),
            {} if data is None else data.samplers,
            None
            if fixed_micro_batch(self.solver) or placement.device.type == "cpu"
            else memory_budget(placement.device),
        )
        return EpisodicObjective(
            layers=self,
            groups=groups,
            backbone=self.backbone,
            factory=factory,
            batching=self._bl_batching,
            placement=placement,
            metrics=metrics,
            mixed=self._bl_mixed,
            transductive=self.transductive,
            step=self.run_record.state.solver.step,
            feature_caches={} if data is None else data.feature_caches,
            episode_logs={} if data is None else data.episode_logs,
            compiler=self.run_record.state.compiler if self.method.shardable else None,
        )
