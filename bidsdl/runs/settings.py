"""The settings of a run. Together with the store, they determine its weights."""

import zlib
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, SerializerFunctionWrapHandler, ValidationError, model_serializer

from bidsdl.core.arguments import as_list
from bidsdl.core.formatting import suggest_choices
from bidsdl.core.hints import command_line, option
from bidsdl.errors import BidsdlError
from bidsdl.models.augmentations import AUGMENTATIONS
from bidsdl.models.external import split_pretrained
from bidsdl.models.pretraining import PretrainingModel
from bidsdl.models.recipe import Recipe
from bidsdl.models.registry import DEFAULT, DEFAULT_LOCALIZER, get_recipe, model_class
from bidsdl.store.manifest import POSITION
from bidsdl.stream.filtering import Where, as_conditions, passing
from bidsdl.stream.sources.opening import StoredEpochs, without_windows

_KEYWORDS = {"passes": "epochs"}
"""The settings whose keyword argument in `train` has a different name."""
_OPTIONAL = ("where_rows", "window", "align", "from_run", "freeze", "pretrained")
"""The settings that are left out of `run.json` if they are None."""
_PRETRAINED_MODEL = "montage-net"


class Record(BaseModel):
    """An immutable part of `run.json`. Its field names are part of the file format."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, protected_namespaces=())


class TrainingConfig(Record):
    """The arguments of `train` that affect the result, with their defaults filled in. `train` documents them."""

    model: str
    model_options: dict[str, Any]
    target: str
    task: Literal["classify", "regress"] | None
    where: tuple[str, ...]
    where_rows: tuple[tuple[int, int], ...] | None = None
    """If `where` was a mask or a function, the stored epochs that it kept, as ranges of (first row, last row + 1)."""
    balance: str | None
    balance_unit: Literal["epoch", "subject"]
    class_weights: bool
    shuffle_labels: bool
    cv: int | Literal["subject"] | None
    seed: int = Field(ge=0, lt=2**63)
    recipe: Recipe
    window: float | None = None
    align: Literal["subject", "session"] | None = None
    from_run: str | None = None
    freeze: bool | None = None
    """None, like `from_run`, unless the run is fine-tuned."""
    pretrained: str | None = None
    """The folder of weights that a braindecode model started from. `model_options` has all that was saved with them,
    so a trained run does not need it."""

    @model_serializer(mode="wrap")
    def _without_absent_fields(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        fields = serialize(self).items()
        return {name: value for name, value in fields if value is not None or name not in _OPTIONAL}

    def keywords(self) -> dict[str, Any]:
        """Return all settings, including the recipe's, in one flat dictionary with the names that `train` uses."""
        fields: dict[str, Any] = self.model_dump(mode="json", exclude={"where_rows"})
        fields |= {name: getattr(self, name) for name in _OPTIONAL if name != "where_rows"}
        if self.where_rows is not None:
            digest = zlib.crc32(repr(self.where_rows).encode())
            fields["where"] = [
                f"a mask of {sum(stop - start for start, stop in self.where_rows):,} epochs ({digest:08x})"
            ]
        if folder := fields.pop("pretrained"):
            fields["model_options"] |= {"pretrained": folder}
        recipe = fields.pop("recipe")
        return {_KEYWORDS.get(name, name): value for name, value in (fields | recipe).items()}

    def flags(self) -> dict[str, Any]:
        """Return `keywords()` with each name spelled as a command-line flag, whoever the caller is."""
        with command_line():
            return {option(name): value for name, value in self.keywords().items()}


class PretrainingConfig(TrainingConfig):
    """The arguments of `pretrain` that affect the result. The settings that need a target are empty, and not stored."""

    target: str = Field("", exclude=True)
    task: None = Field(None, exclude=True)
    balance: None = Field(None, exclude=True)
    balance_unit: Literal["epoch"] = Field("epoch", exclude=True)
    class_weights: bool = Field(False, exclude=True)
    shuffle_labels: bool = Field(False, exclude=True)
    cv: None = Field(None, exclude=True)
    weights: tuple[float, ...] | None
    """The share of each store in a pass."""


def make_pretraining_config(arguments: dict[str, Any], recipe_overrides: dict[str, Any]) -> PretrainingConfig:
    """Validate the arguments of `pretrain`."""
    recipe = _with_overrides(PretrainingModel.recipe, recipe_overrides)
    if recipe.normalize == "train":
        raise BidsdlError(
            f"{option('normalize', 'train')} scales each channel by its own statistics, which would tie the encoder "
            f"to these channels. Use {option('normalize', 'global')}."
        )
    try:
        return PretrainingConfig.model_validate(arguments | {"model": _PRETRAINED_MODEL, "recipe": recipe})
    except ValidationError as error:
        raise _invalid_setting_error(error) from None


def make_config(store: StoredEpochs, arguments: dict[str, Any], recipe_overrides: dict[str, Any]) -> TrainingConfig:
    """Validate the arguments of `train`, and choose the default target and model for the store."""
    target = arguments["target"] or (POSITION if store.manifest.position_columns else "label")
    model = arguments["model"] or (DEFAULT if store.target_columns(target) == [target] else DEFAULT_LOCALIZER)
    recipe = make_recipe(model, recipe_overrides)
    model_options, folder = split_pretrained(model_class(model), arguments["model_options"])
    arguments = arguments | {"model_options": model_options, "pretrained": folder and str(folder.path)}
    try:
        return TrainingConfig.model_validate(arguments | {"target": target, "model": model, "recipe": recipe})
    except ValidationError as error:
        raise _invalid_setting_error(error) from None


def where_settings(store: StoredEpochs, where: Where) -> dict[str, Any]:
    """Return the settings that record the `where` argument of `train`: its conditions, or the rows of its mask."""
    conditions = as_conditions(where)
    if conditions is not None:
        return {"where": [str(condition) for condition in conditions]}
    edges = np.flatnonzero(np.diff(passing(without_windows(store), where), prepend=False, append=False))
    return {"where": [], "where_rows": edges.reshape(-1, 2).tolist()}


def make_recipe(model: str, overrides: dict[str, Any]) -> Recipe:
    """Return a model's recipe, with each override that is not None applied to it."""
    return _with_overrides(get_recipe(model), overrides)


def _with_overrides(recipe: Recipe, overrides: dict[str, Any]) -> Recipe:
    fields = dict(recipe) | {name: value for name, value in overrides.items() if value is not None}
    fields["augment"] = [name for names in as_list(fields["augment"]) for name in names.split(",") if name != "none"]
    for name in fields["augment"]:
        if name not in AUGMENTATIONS:
            suggestion = suggest_choices(name, [*AUGMENTATIONS, "none"])
            raise BidsdlError(f'{option("augment")} cannot be "{name}". {suggestion}')
    try:
        return Recipe.model_validate(fields)
    except ValidationError as error:
        raise _invalid_setting_error(error) from None


def _invalid_setting_error(error: ValidationError) -> BidsdlError:
    first_error = error.errors()[0]
    name = str(first_error["loc"][0])
    hint = 'Give "subject" or a number of folds' if name == "cv" else first_error["msg"].replace("Input", "It")
    return BidsdlError(f"{option(_KEYWORDS.get(name, name))} cannot be {first_error['input']!r}. {hint}.")
