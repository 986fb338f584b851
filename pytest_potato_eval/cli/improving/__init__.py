"""The commands that help to improve the app."""
