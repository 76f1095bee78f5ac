"""The numerical methods behind the steps. They work on plain arrays."""
