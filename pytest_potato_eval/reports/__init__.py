"""One verdict as terminal text, JSON, Markdown, HTML and JUnit."""
