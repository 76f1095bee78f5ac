"""All that decides a run's weights, beside the store."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from bidsdl.core.formatting import suggest_choices
from bidsdl.errors import BidsdlError
from bidsdl.models.augmentations import AUGMENTATIONS
from bidsdl.models.recipe import Recipe
from bidsdl.models.registry import DEFAULT, DEFAULT_LOCALIZER, get_recipe
from bidsdl.store.manifest import POSITION
from bidsdl.store.reader import StoreReader

_FLAGS = {"passes": "epochs", "model_options": "model-option"}


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, protected_namespaces=())


class TrainingConfig(Record):
    """`train` describes each."""

    model: str
    model_options: dict[str, Any]
    target: str
    task: Literal["classify", "regress"] | None
    where: tuple[str, ...]
    balance: str | None
    balance_unit: Literal["epoch", "subject"]
    class_weights: bool
    shuffle_labels: bool
    cv: int | Literal["subject"] | None
    seed: int = Field(ge=0, lt=2**63)
    recipe: Recipe

    def flags(self) -> dict[str, Any]:
        fields = self.model_dump(mode="json")
        return {_flag(name): value for name, value in (fields | fields["recipe"]).items() if name != "recipe"}


def make_config(store: StoreReader, given: dict[str, Any], changes: dict[str, Any]) -> TrainingConfig:
    """Fill in the target and the model that suit a store, and the model's recipe where `changes` has None."""
    target = given["target"] or (POSITION if store.manifest.position_columns else "label")
    model = given["model"] or (DEFAULT if store.target_columns(target) == [target] else DEFAULT_LOCALIZER)
    recipe = dict(get_recipe(model)) | {name: value for name, value in changes.items() if value is not None}
    recipe["augment"] = [name for name in recipe["augment"] if name != "none"]
    if unknown := [name for name in recipe["augment"] if name not in AUGMENTATIONS]:
        raise BidsdlError(
            f'--augment cannot be "{unknown[0]}". {suggest_choices(unknown[0], [*AUGMENTATIONS, "none"])}'
        )
    try:
        return TrainingConfig.model_validate(given | {"target": target, "model": model, "recipe": recipe})
    except ValidationError as error:
        first = error.errors()[0]
        name = str(first["loc"][first["loc"][0] == "recipe"])
        cause = 'Give "subject" or a number of folds' if name == "cv" else first["msg"].replace("Input", "It")
        raise BidsdlError(f"{_flag(name)} cannot be {first['input']!r}. {cause}.") from None


def _flag(name: str) -> str:
    return f"--{_FLAGS.get(name, name).replace('_', '-')}"
