"""A model's default training settings."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class Recipe(BaseModel):
    """Training settings, as stored in `run.json`. A bundled model uses the published ones where they exist."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    optimizer: Literal["Adam", "AdamW", "Adamax", "SGD"] = "Adam"
    learning_rate: float = Field(default=0.001, gt=0)
    anneal: bool = False
    """Whether the learning rate warms up over the first 5 % of training and then decays linearly to zero."""
    weight_decay: float = 0
    label_smoothing: float = 0
    batch_size: int = Field(default=64, gt=0)
    passes: int = Field(default=100, gt=0)
    """Maximum number of passes over the training data."""
    patience: int = Field(default=20, ge=0)
    """Number of passes without a lower validation loss before training stops. 0 turns early stopping off."""
    normalize: Literal["global", "train", "epoch", "none"] = "global"
    augment: tuple[str, ...] = ()
    """Names of the augmentations, in the order in which they are applied."""
    precision: Literal["float32", "bfloat16"] = "float32"
