"""The commands that build a Trainer: a `LightningCLI` with bundled configs and a run folder."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning import Callback, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.strategies import ModelParallelStrategy

from .. import api  # noqa: F401 (so that a config may name these classes without their package)
from ..checks.check import check
from ..core.errors import BilevelError
from ..episodic.module import EpisodicModule
from ..parallel.initialization import fill
from ..runs.cluster import check_launch
from ..runs.folder import RunFolder
from ..runs.loggers.wandb_labels import default_labels
from ..runs.loggers.wandb_tests import log_later_test
from ..runs.monitoring import summary
from ..runs.preemption.signals import SignalFlags
from ..runs.resources import estimate_run
from ..runs.results.stored import training_stamp
from ..runs.results.tested import Setup, Tested, tested_sets, write_tests
from ..runs.resume import checkpoint_of_run, load_weights, log_setup, require_same_model, set_up_data
from ..runs.run import Run
from ..runtime.precision import precision_name
from ..storage.checkpoint_format import CheckpointDict, ConfigDict, command_config
from ..storage.checkpoints import open_checkpoint, read_checkpoint
from ..storage.origins import same_commits
from ..training.data import StepData
from ..training.lightning_patches import callbacks_of
from ..training.module import SolverModule
from .auto_settings import keep_choices, precision_for
from .configs import Composed, compose, normalised
from .keys import Keys, help_with_config
from .parser import Parser, build_trainer, explain_parse_errors, rank_zero_print, tune_allocator_for
from .plugins import bundled_configs
from .protocols import Sizes, further_protocols, split_sizes
from .usage import heading
from .user_options import SaveUserOptions, UserOptions, from_stored_config


@dataclass(frozen=True)
class _Invocation:
    """What `main` has found out before Lightning parses the arguments.

    Attributes:
        subcommand: The subcommand of `LightningCLI` whose options are parsed.
        action: The name of the method of `BilevelCLI` to run.
        default_folder: The run folder if no setting names one.
        options: The record to store in the run folder.
        checkpoint_configs: The configs of the checkpoints that have been opened already, by path.
        config_names: The names of the configs that were given.
        sizes: The ways and the shots of a test that has several.
    """

    subcommand: str
    action: str
    default_folder: Path
    options: UserOptions
    checkpoint_configs: dict[str, ConfigDict | None]
    config_names: list[str]
    sizes: Sizes


def main(name: str, arguments: Sequence[str], *, summary: str, subcommand: str, action: str) -> None:
    """Runs a `commands.TrainerCommand` with the words that follow its name."""
    arguments = normalised(arguments)
    if action == "train" and "--dry_run" in arguments:
        action, arguments = "dry_run", [word for word in arguments if word != "--dry_run"]
    arguments, sizes = split_sizes(arguments) if subcommand == "test" else (arguments, {})
    composed = compose(arguments)
    keys, options = Keys.of(composed), UserOptions.of(composed)
    if composed.names and {"-h", "--help"} & set(arguments):
        print(help_with_config(heading(name, summary), keys, composed.names))
        return
    keys.require_values()
    if not arguments:
        raise BilevelError(f"`{name}` needs `--config`. Try one of: {', '.join(bundled_configs())}.")

    default_folder, checkpoint_configs = _default_folder(composed.names), {}
    ckpt_path = arguments[arguments.index("--ckpt_path") + 1] if "--ckpt_path" in arguments[:-1] else None
    words = composed.arguments
    if ckpt_path is not None and not {"--config", "-c"} & set(arguments):
        config = checkpoint_configs[ckpt_path] = _checkpoint_config(ckpt_path)
        if config and name != "fit":
            # The run's Trainer may be a cluster's. `auto` becomes the stored precision, if this hardware supports it.
            config = config | {"trainer": {"precision": "auto"}}
        with_config = Composed([(Path(ckpt_path), config or {}), *composed.parts], [])
        words, keys = with_config.arguments, Keys.of(with_config)
    elif action in ("train", "evaluate") and not any(word.startswith(("--print_config", "--help")) for word in words):
        trains = action == "train"
        folder = RunFolder(Path(ckpt_path).parent if ckpt_path and not trains else keys.run_folder() or default_folder)
        if stored := from_stored_config(options, folder, trains=trains):
            words, keys, options = stored[0].arguments, Keys.of(stored[0]), stored[1]
            rank_zero_print(f"The bundled config has changed since this run began. It goes on from its {folder.config}")
        if trains:
            require_same_model(folder, keys.classes.get("model"))

    words = ["--help" if word == "--help-all" else word for word in words]
    with explain_parse_errors(keys):
        BilevelCLI(
            words, _Invocation(subcommand, action, default_folder, options, checkpoint_configs, composed.names, sizes)
        )


class BilevelCLI(LightningCLI):
    """Parses the arguments, builds the Trainer, the module and the data module, and runs one of its actions."""

    def __init__(self, arguments: list[str], invocation: _Invocation) -> None:
        self._invocation = invocation
        super().__init__(
            SolverModule,
            StepData,
            save_config_callback=None,
            trainer_defaults={
                "enable_checkpointing": False,
                "enable_model_summary": False,
                "logger": False,
                "num_sanity_val_steps": 0,
            },
            seed_everything_default=0,
            parser_class=Parser,
            parser_kwargs={"prog": "bilevel-lightning"},
            subclass_mode_model=True,
            subclass_mode_data=True,
            args=[invocation.subcommand, *arguments],
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        """Returns only the chosen subcommand, because building a parser for each is slow."""
        name = self._invocation.subcommand
        return {name: LightningCLI.subcommands()[name] | {"weights_only", "verbose"}}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--run", type=Run, default=Run())

    def _parse_ckpt_path(self) -> None:
        """Does nothing. `main` has put the checkpoint's config first among the arguments, where flags override it."""

    def before_instantiate_classes(self) -> None:
        self._settings = settings = self.config[str(self.subcommand)]
        if settings.trainer.default_root_dir is None:
            settings.trainer.default_root_dir = str(self._invocation.default_folder)
        self._folder = RunFolder(settings.trainer.default_root_dir)
        if isinstance(settings.trainer.max_time, dict | timedelta):
            settings.trainer.max_time = _duration_text(settings.trainer.max_time)
        self._stored_config = self._read_stored_config()
        if self._stored_config:
            keep_choices(settings, self._stored_config, trains=self.subcommand == "fit")
        dump = self._parser(self.subcommand).dump(settings, skip_unset=False)
        self._config_to_store = {key: value for key, value in yaml.safe_load(dump).items() if key != "ckpt_path"}
        if self.subcommand != "fit":
            settings.trainer.logger = False  # A later evaluation must not write to the run's own logs.
        loggers = settings.trainer.logger
        for logger in loggers if isinstance(loggers, list) else [loggers]:
            if str(getattr(logger, "class_path", "")).endswith("WandbLogger"):
                init_args = logger.init_args
                description = self._invocation.options.in_short(self._invocation.config_names, settings.seed_everything)
                init_args.name = init_args.name or default_labels(self._folder, description).get("name")
                init_args.save_dir = str(self._folder.path) if init_args.save_dir == "." else init_args.save_dir

    def _read_stored_config(self) -> ConfigDict | None:
        """Returns the config of the run to resume or evaluate. `fit` prefers its own folder to `--ckpt_path`."""
        path, opened = self._settings.get("ckpt_path"), self._invocation.checkpoint_configs
        folder_config = self._folder.read_config() if self._folder.has_progress() else None
        if path is None or (folder_config and self.subcommand == "fit"):
            return folder_config
        return opened[str(path)] if str(path) in opened else _checkpoint_config(path)

    def instantiate_classes(self) -> None:
        """Builds the objects. A stored run's pretrained models are loaded at the commits that it recorded."""
        checkpoint = checkpoint_of_run(self._folder, self._settings.get("ckpt_path"), trains=self.subcommand == "fit")
        with same_commits(checkpoint):
            super().instantiate_classes()

    def instantiate_trainer(self, **kwargs: object) -> Trainer:
        settings = vars(self.config_init[str(self.subcommand)].trainer)
        stored = self._stored_config and precision_name(self._stored_config.get("trainer", {}).get("precision"))
        if settings["precision"] is not None and precision_name(settings["precision"]) != stored:
            precision = precision_for(self._settings.trainer, self.model)
            settings["precision"] = self._config_to_store["trainer"]["precision"] = precision
        return build_trainer(super().instantiate_trainer, settings, kwargs, pass_settings=False)

    def fit(self, model: SolverModule, datamodule: StepData, ckpt_path: str | None) -> None:
        """Runs the command's action. Lightning calls the method that has the subcommand's name."""
        tune_allocator_for(self.trainer, model)
        getattr(self, self._invocation.action)(model, datamodule, ckpt_path)

    validate = test = fit

    def train(self, model: SolverModule, datamodule: StepData, ckpt_path: str | None) -> None:
        """Starts or resumes the run, and prints its results."""
        model.run_record.config, options = self._config_to_store, self._invocation.options
        # Resuming once by `--config RUN/config.yaml` leaves the record, so that the first command still works.
        keeps_record = options.bundled_digest is None and self._folder.has_progress()
        if not keeps_record and not vars(self.trainer)["fast_dev_run"]:
            callbacks_of(self.trainer).append(SaveUserOptions(options, self._folder))
        results = self.config_init.fit.run.fit(self.trainer, model, datamodule, ckpt_path)
        rank_zero_print(summary(results))
        if self._folder.results.exists():
            rank_zero_print(f"The results are in {self._folder.path}")

    def evaluate(self, model: SolverModule, datamodule: StepData, ckpt_path: str | None) -> None:
        """Validates or tests a checkpoint, by default the run's best one, and prints the metrics.

        A test of episodes writes its rows beside the checkpoint, and goes to the run in W&B.
        """
        check_launch(self.trainer)
        stage, path = str(self.subcommand), Path(ckpt_path or self._folder.best).expanduser()
        checkpoint = _load_for_evaluation(self.trainer, model, path)
        config = self._config_to_store
        protocols = [(config, datamodule), *further_protocols(config, self._invocation.sizes)]
        descriptions = [set_up_data(self.trainer, model, data, stage, checkpoint) for _, data in protocols]
        log_setup(self.trainer.precision, descriptions[0])
        del checkpoint
        callbacks_of(self.trainer).append(SignalFlags(model.run_record.state.flags))
        folder, record, written = RunFolder(path.parent), model.run_record, list[Tested]()
        final, scores = None, dict[str, float]()
        with suppress(BilevelError):  # A checkpoint may lie among other files.
            final = folder.read_results()
        for config, data in protocols:
            record.results = {}
            getattr(self.trainer, stage)(model, datamodule=data, verbose=False)
            sizes = [f"{key}={config['data']['init_args'][key]}" for key in self._invocation.sizes]
            rank_zero_print("\n".join([*([", ".join(sizes)] if sizes else []), summary(record.results)]))
            setup = Setup(config, self._stored_config, training_stamp(final), path.name)
            for test in write_tests(folder, tested_sets(self.trainer, data, record.results, setup)):
                print(f"The rows are in {folder.tests / test.name}", flush=True)
                written.append(test)
            if not isinstance(model, EpisodicModule):
                prefix = f"test/{setup.name('test', {})}/"
                scores |= {prefix + name.removeprefix("test/"): value for name, value in record.results.items()}
        if stage == "test" and final and self.trainer.is_global_zero:
            log_later_test(folder, int(final["progress/steps"]), scores, written)

    def prepare(self, model: SolverModule, datamodule: StepData, ckpt_path: str | None) -> None:
        """Downloads and decodes the data, and describes it."""
        for line in set_up_data(self.trainer, model, datamodule, "fit"):
            print(line)
        print(f"The data is ready: {datamodule.fingerprint() or 'it needs no files'}.")

    def check(self, model: SolverModule, datamodule: StepData, ckpt_path: str | None) -> None:
        """Runs `bl.check`. Each worker holds the whole network, whatever the configured strategy is."""
        trainer, settings = self.trainer, self._settings.trainer
        check_launch(trainer)
        hardware = {"accelerator": settings.accelerator, "devices": settings.devices, "num_nodes": trainer.num_nodes}
        rank_zero_print(check(model, datamodule, precision=trainer.precision, **hardware))

    def dry_run(self, model: SolverModule, datamodule: StepData, ckpt_path: str | None) -> None:
        """Prints estimates of each worker's memory and of a checkpoint's size."""
        rank_zero_print(estimate_run(self.trainer, model, episodic=isinstance(model, EpisodicModule)))


def _default_folder(config_names: list[str]) -> Path:
    """Returns `runs/CONFIG`. Each run of a W&B sweep gets a folder of its own."""
    sweep_run = [os.environ["WANDB_RUN_ID"]] if {"WANDB_SWEEP_ID", "WANDB_RUN_ID"} <= set(os.environ) else []
    return Path("runs", "-".join([*config_names, *sweep_run]) or "run")


def _duration_text(duration: dict[str, int] | timedelta) -> str:
    """Returns `max_time` as DD:HH:MM:SS, the form in which it is stored and compared."""
    seconds = round((timedelta(**duration) if isinstance(duration, dict) else duration).total_seconds())
    return f"{seconds // 86400:02}:{seconds // 3600 % 24:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _checkpoint_config(path: str | Path) -> ConfigDict | None:
    return command_config(open_checkpoint(path, verify=False))


def _load_for_evaluation(trainer: Trainer, model: SolverModule, path: Path) -> CheckpointDict:
    """Loads the checkpoint's weights into the module, at once or after sharding, and returns the checkpoint."""
    if isinstance(trainer.strategy, ModelParallelStrategy):
        callbacks_of(trainer).append(_LoadAfterSharding(path))
        return open_checkpoint(path, verify=False)  # This refuses a wrong path before the other workers start.
    fill(model, model.initialize_layer)
    _load_weights(model, checkpoint := read_checkpoint(path), path, assign=trainer.precision == "64-true")
    return checkpoint


class _LoadAfterSharding(Callback):
    """Loads each worker's local shards when the evaluation starts."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        with torch.inference_mode(False):
            _load_weights(pl_module, trainer.strategy.read(self._path, only="state_dict"), self._path, assign=False)

    on_test_start = on_validation_start


def _load_weights(model: SolverModule, checkpoint: CheckpointDict, path: Path, *, assign: bool) -> None:
    symptom, remedy = f"{path} holds another model", "Leave `--config` out."
    load_weights(model, checkpoint["state_dict"], symptom, remedy, assign=assign)
