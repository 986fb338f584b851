"""From evaluation to improvement: rewards, the arena, induced metrics and prompt proposals."""
