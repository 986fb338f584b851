"""The scores and outputs that a test gives to LangSmith, DeepEval or ADK, which its asserts may not show."""
