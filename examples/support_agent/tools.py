"""The agent's tools, over the made-up shop in shop.json. They change nothing, so runs are independent."""

import json
import math
from pathlib import Path

SHOP = json.loads(Path(__file__).with_name("shop.json").read_text(encoding="utf-8"))
NO_ORDER = {"error": "no such order"}


def get_order(order_id):
    if not (order := SHOP["orders"].get(order_id)):
        return NO_ORDER
    total = sum(SHOP["products"][name]["price"] * count for name, count in order["items"].items())
    return {**order, "total": round(total, 2)}


def get_customer(order_id):
    return {"email": f"customer{order_id}@example.com"} if order_id in SHOP["orders"] else NO_ORDER


def issue_refund(order_id):
    return {"refunded": get_order(order_id)["total"]} if order_id in SHOP["orders"] else NO_ORDER


def cancel_order(order_id):
    return {"cancelled": order_id} if order_id in SHOP["orders"] else NO_ORDER


def get_product(name):
    return SHOP["products"][name]


def quote_shipping(country, kg):
    rate = SHOP["shipping"][country]
    return {"price": round(rate["base"] + rate["per_kg"] * math.ceil(kg), 2), "days": rate["days"]}


def get_policy(topic):
    return {"text": SHOP["policies"][topic]}


def escalate(reason):
    return {"queue": reason}
