from typing import ClassVar

from pydantic import Field

from bidsdl.preprocess import Metric, Signal, Step


class Clip(Step):
    """Limit the amplitude."""

    limit: float = Field(100, gt=0, description="The maximum absolute amplitude, in µV.")

    reported_metrics: ClassVar = {
        "clipped": Metric("Clipped", format=".1%", description="fraction of clipped samples", outlier_spread=0.01)
    }

    def apply(self, signal: Signal) -> Signal:
        data = signal.data.clip(-self.limit, self.limit)
        return signal.with_(data=data, metrics={"clipped": (data != signal.data).mean()})

    def methods_text(self) -> str:
        return f"Amplitudes were clipped at ±{self.limit:g} µV."
