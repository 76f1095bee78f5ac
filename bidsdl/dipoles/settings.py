"""All that decides a simulated store. Its manifest keeps them."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PositiveFloat, ValidationError

from bidsdl.errors import BidsdlError

USUAL_SKULL = 0.004
"""In S/m, as in MNE's four-shell sphere."""


def _both_ends(given: Any) -> Any:
    parts = given.split(":") if isinstance(given, str) else given if isinstance(given, list | tuple) else [given]
    return [*parts, *parts] if len(parts) == 1 else parts


def _rising(ends: tuple[float, float]) -> tuple[float, float]:
    return min(ends), max(ends)


_RANGE = (BeforeValidator(_both_ends), AfterValidator(_rising))
_Decibels = Annotated[float, Field(ge=-100, le=200)]


class Simulation(BaseModel):
    """`simulate_sources` describes each."""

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
    def checked(cls, **given: Any) -> "Simulation":
        try:
            settings = cls(**given)
        except ValidationError as error:
            first = error.errors()[0]
            name = str(first["loc"][0])
            form = " Give one number, or a range as LOW:HIGH." * (name in ("snr", "skull_conductivity"))
            cause = first["msg"].replace("Input", "It")
            raise BidsdlError(f"--{name.replace('_', '-')} cannot be {given[name]!r}. {cause}.{form}") from None
        if settings.forward and (settings.montage or settings.varies):
            raise BidsdlError(
                "A forward solution has its own electrodes and skull. With --forward, leave out --montage, "
                "--skull-conductivity and --electrode-error."
            )
        return settings

    @property
    def varies(self) -> bool:
        """Whether the subjects' heads differ from the usual one."""
        return bool(self.electrode_error) or set(self.skull_conductivity) != {USUAL_SKULL}
