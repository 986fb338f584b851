"""Gate CI on LLM and agent evaluations."""
