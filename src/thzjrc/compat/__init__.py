"""All that exists only for programs written against a release. No other code depends on what it does."""
