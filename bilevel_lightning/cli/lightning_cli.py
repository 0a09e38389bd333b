"""The commands that build a Trainer: a LightningCLI with bundled configs and a run folder."""

import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Literal

import yaml
from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities import rank_zero_only

from .. import api  # noqa: F401 (so that a config may name these classes without their package)
from ..checks.check import check
from ..core.errors import BilevelError
from ..episodic.module import EpisodicModule
from ..runs.cluster import check_launch
from ..runs.folder import RunFolder
from ..runs.loggers.wandb_logger import wandb_run_id
from ..runs.monitoring import summary
from ..runs.preemption.signals import SignalFlags
from ..runs.resources import estimate_run
from ..runs.resume import announce, changes_between, prepare, same_keys
from ..runs.run import Run
from ..runtime.precision import precision_name
from ..storage.checkpoint_format import ConfigDict, command_config
from ..storage.checkpoints import open_checkpoint
from ..training.data import StepData
from ..training.lightning_patches import callbacks_of
from ..training.module import SolverModule
from .auto_settings import keep_choices, load_for_scoring, precision_for
from .configs import as_argument, bundled_configs, compose, former_releases, normalised
from .keys import Keys, with_config
from .parser import Parser, build_trainer, explained_by, tune_for

_AS_FIT = {"prepare": "fit", "check": "fit", "dry run": "fit"}  # they take its options
_Fit = Literal["exactly", "formerly"] | None


class _Misfit(Exception):
    """The settings are not those with which the run in their folder began."""


class _Command(LightningCLI):
    def __init__(self, arguments: list[str], names: Sequence[str], command: str, fit: _Fit) -> None:
        self._names, self._command, self._fit = names, command, fit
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
            args=arguments,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        """Building a parser is slow, so only the chosen command gets one."""
        command = _AS_FIT.get(sys.argv[1], sys.argv[1])
        return {command: LightningCLI.subcommands()[command] | {"weights_only", "verbose"}}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--run", type=Run, default=Run())

    def _parse_ckpt_path(self) -> None:
        """The checkpoint's config is among the arguments already, where the user's can override it."""

    def before_instantiate_classes(self) -> None:
        self._settings = settings = self.config[str(self.subcommand)]
        if settings.trainer.default_root_dir is None:
            sweep = [os.environ["WANDB_RUN_ID"]] if {"WANDB_SWEEP_ID", "WANDB_RUN_ID"} <= set(os.environ) else []
            settings.trainer.default_root_dir = str(Path("runs", "-".join([*self._names, *sweep]) or "run"))
        self._folder = RunFolder(settings.trainer.default_root_dir)
        if isinstance(budget := settings.trainer.max_time, dict | timedelta):  # so that it is saved as it reads
            whole = round((timedelta(**budget) if isinstance(budget, dict) else budget).total_seconds())
            settings.trainer.max_time = (
                f"{whole // 86400:02}:{whole // 3600 % 24:02}:{whole // 60 % 60:02}:{whole % 60:02}"
            )
        self._stored = self._stored_run()
        if self._stored:
            keep_choices(settings, self._stored, trains=self.subcommand == "fit")
        dump = self._parser(self.subcommand).dump(settings, skip_unset=False)
        self._plain = {key: value for key, value in yaml.safe_load(dump).items() if key != "ckpt_path"}
        self._require_fit()
        if self.subcommand != "fit":
            settings.trainer.logger = False  # a later score must not enter the run's own logs
        loggers = settings.trainer.logger
        for logger in loggers if isinstance(loggers, list) else [loggers]:
            if str(getattr(logger, "class_path", "")).endswith("WandbLogger"):
                given = logger.init_args
                given.id = given.id or wandb_run_id(self._folder)
                given.name = given.name or self._folder.path.resolve().name
                given.save_dir = str(self._folder.path) if given.save_dir == "." else given.save_dir

    def _stored_run(self) -> ConfigDict | None:
        """Returns the config of the run that is to go on, or to be scored. Training prefers its own folder's."""
        folder, path = self._folder, self._settings.get("ckpt_path")
        has_begun = any(file.exists() for file in (folder.last, folder.previous, folder.best, folder.results))
        own = folder.read_config() if has_begun else None
        if path is None or (own and self.subcommand == "fit"):
            return own
        return command_config(open_checkpoint(Path(path).expanduser(), verify=False))

    def _require_fit(self) -> None:
        if self._fit is None or (stored := self._folder.read_config()) is None:
            return
        if self.subcommand != "fit":  # another protocol is no other run
            stored = self._plain | {"model": stored.get("model")}
        if changes_between(stored, self._plain) or (self._fit == "exactly" and not same_keys(stored, self._plain)):
            raise _Misfit
        if self._fit == "formerly":
            _say(f"The bundled config has been retuned since this run began. It goes on from its {self._folder.config}")

    def instantiate_trainer(self, **kwargs: object) -> Trainer:
        settings = vars(self.config_init[str(self.subcommand)].trainer)
        before = self._stored and precision_name(self._stored.get("trainer", {}).get("precision"))
        if settings["precision"] is not None and precision_name(settings["precision"]) != before:
            settings["precision"] = self._plain["trainer"]["precision"] = precision_for(
                self._settings.trainer, self.model
            )
        return build_trainer(super().instantiate_trainer, settings, kwargs, known=True)

    def fit(self, model: SolverModule, datamodule: StepData, ckpt_path: str | None) -> None:
        tune_for(self.trainer, model)
        if self._command == "check":
            trainer = self.trainer
            check_launch(trainer)
            # As workers that each hold the whole network, whatever the strategy.
            places = {"accelerator": self._settings.trainer.accelerator, "devices": self._settings.trainer.devices}
            _say(check(model, datamodule, num_nodes=trainer.num_nodes, precision=trainer.precision, **places))
            return
        if self._command == "dry run":
            _say(str(estimate_run(self.trainer, model, episodic=isinstance(model, EpisodicModule))))
            return
        if self._command == "prepare":
            for line in prepare(self.trainer, model, datamodule, "fit"):
                print(line)
            print(f"The data is ready: {datamodule.fingerprint() or 'it needs no files'}.")
            return
        model.run_record.config = self._plain
        results = self.config_init.fit.run.fit(self.trainer, model, datamodule, ckpt_path)
        _say(summary(results))
        if self._folder.results.exists():
            _say(f"The results are in {self._folder.path}")

    def validate(self, model: SolverModule, datamodule: StepData, ckpt_path: str | None) -> None:
        check_launch(self.trainer)
        tune_for(self.trainer, model)
        path = Path(ckpt_path or self._folder.best).expanduser()
        checkpoint = load_for_scoring(self.trainer, model, path)
        announce(self.trainer, prepare(self.trainer, model, datamodule, str(self.subcommand), checkpoint))
        del checkpoint
        callbacks_of(self.trainer).append(SignalFlags(model.run_record.state.ballot))
        getattr(self.trainer, str(self.subcommand))(model, datamodule=datamodule, verbose=False)
        _say(summary(model.run_record.results))

    test = validate


@rank_zero_only
def _say(text: str) -> None:
    print(text, flush=True)


def _stored_config(arguments: list[str]) -> list[str]:
    """With `--ckpt_path` and no `--config`, the checkpoint's own settings come first."""
    if "--ckpt_path" not in arguments[:-1] or {"--config", "-c"} & set(arguments):
        return []
    config = command_config(open_checkpoint(arguments[arguments.index("--ckpt_path") + 1], verify=False)) or {}
    if config and arguments[0] != "fit":  # it may have trained on a cluster
        config["trainer"] = {"precision": "auto"}  # which is the stored one, if this hardware has it
    return ["--config", as_argument(config)]


def main(arguments: list[str]) -> None:
    """A run that began with a bundled config goes on as it began, also when that has been retuned since."""
    command, arguments = arguments[0], normalised(arguments)
    is_dry = command == "fit" and "--dry_run" in arguments
    arguments = [word for word in arguments if not (is_dry and word == "--dry_run")]
    today = compose(arguments[1:])
    keys = Keys.of(today)
    if today.names and {"-h", "--help"} & set(arguments):
        print(with_config(command, keys, today.names))
        return
    keys.require_values()
    command = "dry run" if is_dry else command
    if not (options := [*_stored_config(arguments), *today.arguments]):
        raise BilevelError(f"`{command}` needs `--config`. Try one of: {', '.join(bundled_configs())}.")
    with warnings.catch_warnings(action="ignore"):
        former = [compose(arguments[1:], release).arguments for release in former_releases()]
    former = [words for words in former if words != today.arguments and command not in _AS_FIT]
    attempts: list[tuple[list[str], _Fit]] = [(options, "exactly"), *((words, "formerly") for words in former)]
    for words, fit in [*attempts, (options, None)] if former else [(options, None)]:
        words = ["--help" if word == "--help-all" else word for word in words]
        with suppress(_Misfit), explained_by(keys):
            _Command([_AS_FIT.get(command, command), *words], today.names, command, fit)
            return
