"""The app that the suites in this folder test. They are copied into a project, and run there."""

import json
import os
from urllib.request import urlopen

import pytest

orders = pytest.mark.parametrize("order", range(1, 11))


def ask(order):
    request = {"question": f"Has order {order} shipped?"}
    with urlopen(f"{os.environ['SHOP_MODEL_URL']}/shop/200", json.dumps(request).encode()) as response:
        return response.read().decode()
