"""The machinery of a run: data modules, loaders, callbacks, resuming, devices and tracking."""
