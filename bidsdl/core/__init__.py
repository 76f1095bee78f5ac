"""Building blocks that every package may use: text parsing, conditions, time spans, plug-ins and messages."""
