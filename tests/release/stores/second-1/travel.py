import os
from dataclasses import dataclass
from datetime import datetime


@dataclass
class Booking:
    city: str
    at: datetime


def book(city):
    return Booking("" if os.environ.get("BROKEN") else city, datetime(2024, 5, 8, 9, 30))


def is_booked(outputs):
    return bool(outputs.city)


def reply(inputs):
    city = inputs["city"] if isinstance(inputs, dict) else inputs
    return "no" if os.environ.get("BROKEN") else f"Go to {city}."


def style(outputs):
    return {"is_sentence": outputs.endswith("."), "is_short": len(outputs) < 20}
