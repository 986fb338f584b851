import os


def answer(city):
    return "No idea" if os.environ.get("BROKEN") else f"It is {city}."
