"""Synthetic comments, and a model's replies to them."""

from pytest_potato_eval.curation.labels import Label, put_labels

COMMENTS = ["Far too long. It rambles.", "It’s  RUDE and too wordy", "Rude again", "Nice emoji", "Unhelpful"]
REVIEW = {"schemes": {"comment": {"type": "text"}, "stars": {"type": "number"}}}

ASPECTS = {
    "aspects": [
        {"comment": 1, "quote": "too long", "aspect": "Length"},
        {"comment": 1, "quote": "It rambles", "aspect": "wordiness"},
        {"comment": 2, "quote": "too wordy", "aspect": "wordiness"},
        {"comment": 2, "quote": "it's rude", "aspect": "tone"},
        {"comment": 3, "quote": "Rude again", "aspect": "tone"},
        {"comment": 4, "quote": "Nice emoji", "aspect": "emoji"},
        {"comment": 4, "quote": "too long", "aspect": "length"},
        {"comment": 5, "quote": "never written", "aspect": "tone"},
        {"comment": 99, "quote": "Unhelpful", "aspect": "tone"},
    ]
}
METRICS = {
    "metrics": [
        {"aspects": [1, 2, 77], "name": "Brevity", "definition": "The reply is short."},
        {"aspects": [3, 1], "name": "Politeness", "definition": "The reply is polite."},
        {"aspects": [4], "name": "Emoji", "definition": "It has emoji."},
    ]
}


def add_comments(shop, server, texts=COMMENTS):
    shop.configure(review=REVIEW, ai_support=server.ai_support(cache=False))
    put_labels(shop.store, [Label(f"q{n}", "synthetic", "comment", text) for n, text in enumerate(texts)])
