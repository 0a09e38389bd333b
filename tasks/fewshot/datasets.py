"""Episodes of any map-style data set, whose inputs are read when an episode needs them."""

from collections import Counter
from collections.abc import Mapping, Sequence, Sized
from typing import Any, TypeAlias

from lightning.pytorch.utilities import rank_zero_warn
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset

import bilevel_lightning as bl

from ..pretrained.backbone import pretrained_in
from .augmentation import UNIT, Transform, same_scale, scale_of, steps_of
from .dataset_inputs import Columns, DatasetClass, DatasetReader, DatasetStore
from .dataset_labels import UNLABELLED, encoded, labels_of
from .episode_spec import EpisodeSampler, EpisodeSpec
from .sampler import FixedInputSampler
from .seen_classes import SIGNATURE_SIZE, signature
from .splits import SplitEpisodes

# With a type argument on `Dataset`, jsonargparse would not build one from a config.
MapStyle: TypeAlias = Dataset | Sequence[Any]

_ARGUMENTS = {"train": ("dataset", "labels"), "val": ("val", "val_labels"), "test": ("test", "test_labels")}
_MAX_SEARCHED_ROWS = 20_000  # of other data, for the examples of a checkpoint's classes


class DatasetEpisodes(SplitEpisodes):
    """Episodes of any map-style data set of (input, label), such as torchvision's, or of a Hugging Face one.

    The classes come from the data set's `targets`, from its label column or from `labels`, also through a `Subset` or a
    `ConcatDataset`. Rows with the label `None`, NaN, −1 or −100 are left out and counted. Nothing is cached: an input
    is read whenever an episode needs it.

    The generators of torch, NumPy and `random` are seeded for each episode. So random transforms, also the data set's
    own, are the same after resuming, and with any number of workers and loader processes.

    Args:
        dataset: The training classes. Without `val` and `test`, its classes are split at random into all three parts.
        transform: Maps one input to tensors in training. Texts and Pillow images that it leaves are preprocessed by a
            `Pretrained` backbone, and for another backbone an image becomes a tensor in [0, 1]. The default is
            `eval_transform`.
        eval_transform: The same for validation and test. The default is `transform`, so give it if that is random.
        val: A data set of other classes for validation. With it, there is a test only if `test` is given too.
        test: A data set of other classes for the test. Without `val`, some training classes are set aside for that.
        labels: The label of each row of `dataset`, as numbers or texts, in place of those that it lists.
        val_labels: The same for `val`.
        test_labels: The same for `test`.
        input_column: The column of inputs, if rows are dicts and its name is unusual. A list gives the backbone a dict.
        label_column: A Hugging Face data set's column of labels, if it has an unusual name.
        split: The fractions of the classes for training, validation and test. With only `test` given, the first two
            divide the training classes.
        split_seed: The seed of that split.
        match_names: Whether classes are the same if only their names or numbers are, among `dataset`, `val`, `test` and
            a checkpoint. Turn it off if each data set numbers its own classes from 0.

    Examples:
        >>> dataset = TensorDataset(torch.randn(300, 8), torch.arange(30).repeat(10))
        >>> data = tasks.DatasetEpisodes(dataset, ways=5, shots=1, queries=3)
        >>> lightning.Trainer(max_steps=1, barebones=True).fit(bl.EpisodicModule(nn.Linear(8, 4)), data)
        >>> data.describe()[0]
        'train: 18 classes, 180 examples'
    """

    _KIND = "examples"
    store: DatasetStore | None

    def __init__(
        self,
        dataset: MapStyle,
        *,
        transform: Transform | None = None,
        eval_transform: Transform | None = None,
        val: MapStyle | None = None,
        test: MapStyle | None = None,
        labels: Any = None,
        val_labels: Any = None,
        test_labels: Any = None,
        input_column: str | list[str] | None = None,
        label_column: str | None = None,
        split: tuple[float, float, float] = (0.6, 0.2, 0.2),
        split_seed: int = 0,
        match_names: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(match_names=match_names, **kwargs)
        self._set_split(split, split_seed)
        self._columns = Columns(tuple(input_column) if isinstance(input_column, list) else input_column, label_column)
        self._unlabelled = 0
        self._train_steps = steps_of(eval_transform if transform is None else transform)
        self._eval_steps = steps_of(transform if eval_transform is None else eval_transform)
        scales = scale_of(self._train_steps), scale_of(self._eval_steps)
        if not same_scale(*scales):
            described = [
                "no `Normalize`" if scale == UNIT else "the mean {} and the std {}".format(*scale) for scale in scales
            ]
            rank_zero_warn(
                "`transform` has {}, and `eval_transform` has {}. Unless another step makes up for it, training has "
                "another scale than validation.".format(*described)
            )
        given = {"train": (dataset, labels), "val": (val, val_labels), "test": (test, test_labels)}
        with bl.Checks(self) as check:
            for part, (rows, own_labels) in given.items():
                name, option = _ARGUMENTS[part]
                check.that(rows is not None or own_labels is None, f"`{option}` needs `{name}`; give that too.")
        parts = {
            part: self._classes_of(part, *pair)
            for part, pair in given.items()
            if part == "train" or pair[0] is not None
        }
        name, count = Counter(name for classes in parts.values() for name in classes).most_common(1)[0]
        if match_names and count > 1:
            where = " and ".join(f"`{_ARGUMENTS[part][0]}`" for part in parts if name in parts[part])
            raise bl.BilevelError(
                f"The class {name!r} is in {where}, and few-shot learning is scored on unseen classes. If these have "
                "the same classes, give one `ConcatDataset` of them, whose classes are then split. If each numbers "
                "other classes alike, give `match_names=False`."
            )
        self._explicit_parts = {"": [*parts] if len(parts) > 1 else []}
        self._has_test = test is not None or val is None
        classes = {
            f"{part}/{name}" if len(parts) > 1 else name: entry for part in parts for name, entry in parts[part].items()
        }
        self.store = DatasetStore(classes, self._columns)
        self.parts = self._split(self.store.names)

    def _classes_of(self, part: str, dataset: Any, labels: Any) -> dict[str, DatasetClass]:
        name, option = _ARGUMENTS[part]
        if isinstance(dataset, Mapping):
            raise bl.BilevelError(f"`{name}` holds the data sets {[*dataset]}. Give one of them.")
        if isinstance(dataset, IterableDataset | DataLoader | str) or not isinstance(dataset, Sized):
            raise bl.BilevelError(
                f"`{name}` is a {type(dataset).__name__}, and episodes choose rows by their numbers. Give a map-style "
                "data set, one with `__len__` and `__getitem__`."
            )
        if isinstance(labels, str):
            raise bl.BilevelError(f"`{option}` takes a label for each row. Name a column as `label_column={labels!r}`.")
        self._columns.check(dataset)
        found = labels_of(dataset, self._columns.label, option) if labels is None else encoded(labels, option)
        if len(found.codes) != len(dataset):
            raise bl.BilevelError(
                f"`{name}` has {len(dataset):,} rows, and there are {len(found.codes):,} labels. Give one for each "
                f"row as `{option}=`."
            )
        if not (classes := found.classes()):
            raise bl.BilevelError(f"`{name}` has no row with a label. Give a labelled data set, or `{option}=`.")
        self._unlabelled += int((found.codes == UNLABELLED).sum())
        return {label: DatasetClass(name, dataset, found, indices) for label, indices in classes.items()}

    def prepare_for(self, module: nn.Module) -> None:
        """Finds the module's `Pretrained`, which preprocesses the inputs that are left as texts or Pillow images."""
        self.pretrained = pretrained_in(module)

    def prepare_data(self) -> None:
        self._prepare_for_running_module()

    def has_test(self) -> bool:
        return self._has_test

    def setup(self, stage: str) -> None:
        if stage not in ("fit", "validate") and not self._has_test:
            raise bl.BilevelError("With `val=`, the test needs classes of its own. Give them as `test=`.")
        super().setup(stage)
        assert self.store is not None
        if self._running_module() is not None and self.store.is_repeatable and self._reader("val").is_random():
            rank_zero_warn(
                "The validation and test inputs are randomly transformed, which usually lowers their scores. Give "
                "random transforms as `transform=` and not to the data set, and fixed ones as `eval_transform=`."
            )

    def _checked_spec(self, part: str, check: bl.Checks) -> EpisodeSpec | None:
        return super()._checked_spec(part, check) if part != "test" or self._has_test else None

    def _fewest_classes(self, part: str) -> int:
        return super()._fewest_classes(part if part != "test" or self._has_test else "val")

    def _reader(self, part: str) -> DatasetReader:
        assert self.store is not None
        steps = self._train_steps if part == "train" else self._eval_steps
        preprocess = None if self.pretrained is None else self.pretrained.preprocess
        return DatasetReader(self.store, steps, preprocess, fixed=part != "train")

    def _sampler(self, episode_sampler: EpisodeSampler, part: str) -> FixedInputSampler:
        return FixedInputSampler(episode_sampler, self._reader(part))

    def _content(self, row: int) -> bytes:
        assert self.store is not None
        return self.store.content(row)

    def _text(self, row: int) -> str | None:
        inputs = self._reader("test").transformed(row)
        return inputs if isinstance(inputs, str) else None

    def _class_signatures(self, examples: int | None = None) -> dict[str, list[int]]:
        """Limits the rows that are read, and leaves out the inputs that have no content to be recognised by."""
        assert self.store is not None
        limit = examples or max(_MAX_SEARCHED_ROWS // len(self.store.names), SIGNATURE_SIZE)
        signatures = {}
        with bl.progress_bar("Reading examples by which to recognise each class", len(self.store.names)) as progress:
            for number, name in enumerate(self.store.names):
                signatures[name] = signature(filter(None, map(self._content, self.store.rows_of(number)[:limit])))
                progress.update()
        return signatures

    def _extra_description(self) -> list[str]:
        return [f"Left out, as rows without a label: {self._unlabelled:,}"] if self._unlabelled else []
