"""Data for prompt optimisers, and proposed prompts that wait for a person."""
