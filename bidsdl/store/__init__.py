"""The store format, and the code that writes, reads and verifies it."""
