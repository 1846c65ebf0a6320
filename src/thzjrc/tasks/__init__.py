"""The tasks. Each owns its data, its hardware, its loss, its metrics and its rivals."""
