"""Production traces and people's labels, on their way to a dataset. The gate never imports this."""
