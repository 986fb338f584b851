"""The commands for datasets and the store."""
