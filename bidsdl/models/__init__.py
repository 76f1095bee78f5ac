"""The bundled models. Each maps epochs of shape [batch, channel, time] to outputs of shape [batch, n_outputs]."""

from bidsdl.models.registry import build, catalogue

__all__ = ["build", "catalogue"]
