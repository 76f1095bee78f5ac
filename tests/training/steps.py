"""Counts optimizer steps, and interrupts training at an exact step."""

import contextlib
import signal

from torch.optim.optimizer import register_optimizer_step_post_hook


@contextlib.contextmanager
def optimizer_steps(interrupt_at=None):
    """Yield a list that gains the learning rate of each optimizer step. Send Ctrl-C during step `interrupt_at`."""
    learning_rates = []

    def after_step(optimizer, *_):
        learning_rates.append(optimizer.param_groups[0]["lr"])
        if len(learning_rates) == interrupt_at:
            signal.raise_signal(signal.SIGINT)

    # A process that a shell starts in the background ignores Ctrl-C.
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with register_optimizer_step_post_hook(after_step):
            yield learning_rates
    finally:
        signal.signal(signal.SIGINT, previous_handler)
