"""The keys of the commands and calls: Hydra composes them from `conf`, and they are checked here."""
