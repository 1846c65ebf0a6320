"""thzjrc-generate."""

from thzjrc.api.generate import generate_with
from thzjrc.config.settings import Settings


def run(settings: Settings) -> None:
    store, waiting = generate_with(settings)
    state = f"{waiting} of {len(store.config.shards('samples'))} shards wait for other tasks" if waiting else "complete"
    print(f"{store.path}: {store.config.rows('samples'):,} samples, {state}.")
