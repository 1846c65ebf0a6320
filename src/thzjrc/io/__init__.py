"""Users' files in (channels, paths, targets, measurements), and designs out."""
