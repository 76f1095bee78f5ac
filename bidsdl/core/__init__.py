"""Small parts that every package may use: text and cells, conditions, time spans, plug-ins and wording."""
