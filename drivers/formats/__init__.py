"""Driver package formats. Nothing here imports Django."""
