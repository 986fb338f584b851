"""Verdicts as HTML. The report file and the viewer share these view models, templates and styles."""
