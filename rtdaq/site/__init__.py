"""A piece of ground that is worked for weeks: its runs, targets, coverage and dig results."""
