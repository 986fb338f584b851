"""Traces of production runs. Each vendor's reader makes spans; the spans of one trace make one example."""
