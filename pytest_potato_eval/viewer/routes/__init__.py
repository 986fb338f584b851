"""One module for each feature, with its HTTP API and its pages."""
