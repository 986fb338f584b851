"""The commands that turn production traces and human labels into tests."""
