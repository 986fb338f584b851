"""Votes between two responses, and what follows from them."""
