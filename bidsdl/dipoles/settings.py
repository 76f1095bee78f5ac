"""The settings of a simulation. The store's manifest records them under these field names."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PositiveFloat, ValidationError

from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError

DEFAULT_SKULL_CONDUCTIVITY = 0.004
"""In S/m, as in MNE's four-shell sphere."""


def _parse_range(given: Any) -> Any:
    """Return the two ends of a range, given as "LOW:HIGH", as a pair, or as one number that stands for both ends."""
    if isinstance(given, str):
        ends = given.split(":")
    elif isinstance(given, list | tuple):
        ends = list(given)
    else:
        ends = [given]
    return ends * 2 if len(ends) == 1 else ends


def _sort_range(ends: tuple[float, float]) -> tuple[float, float]:
    return min(ends), max(ends)


_RANGE = (BeforeValidator(_parse_range), AfterValidator(_sort_range))
_Decibels = Annotated[float, Field(ge=-100, le=200)]


class Simulation(BaseModel):
    """The arguments of `simulate_sources` that decide the epochs. That function documents them."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    count: int = Field(ge=10)
    sources: Literal[1, 2]
    region: Literal["volume", "shell"]
    orientation: Literal["fixed", "free"]
    snr: Annotated[tuple[_Decibels, _Decibels], *_RANGE]
    samples: int = Field(ge=1, le=4096)
    montage: str | None
    forward: str | None
    skull_conductivity: Annotated[tuple[PositiveFloat, PositiveFloat], *_RANGE]
    electrode_error: float = Field(ge=0, le=50)
    seed: int = Field(ge=0, lt=2**63)

    @classmethod
    def from_arguments(cls, **given: Any) -> "Simulation":
        """Validate the arguments, and raise a `BidsdlError` that names the first invalid one."""
        try:
            settings = cls(**given)
        except ValidationError as error:
            problem = error.errors()[0]
            name = str(problem["loc"][0])
            cause = problem["msg"].replace("Input", "It")
            hint = " Give one number, or a range as LOW:HIGH." if name in ("snr", "skull_conductivity") else ""
            raise BidsdlError(f"{option(name)} cannot be {given[name]!r}. {cause}.{hint}") from None
        if settings.forward and (settings.montage or settings.changes_head):
            raise BidsdlError(
                f"A forward solution has its own electrodes and skull. With {option('forward')}, leave out "
                f"{option('montage')}, {option('skull_conductivity')} and {option('electrode_error')}."
            )
        return settings

    @property
    def changes_head(self) -> bool:
        """Whether the subjects' heads differ from the default sphere, in their skull or their electrode positions."""
        return bool(self.electrode_error) or set(self.skull_conductivity) != {DEFAULT_SKULL_CONDUCTIVITY}
