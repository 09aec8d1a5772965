"""What a trial that has a limit gives."""

Outcome = tuple[str, bool]  # What was measured, and whether that is within its limit.
