"""From settings to a saved, gated experiment. Every door goes through here."""
