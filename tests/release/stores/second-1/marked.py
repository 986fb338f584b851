import pytest
import travel


@pytest.mark.potato_suite
@pytest.mark.parametrize("city", ["Lima", "Oslo", "Rome", "Bern", "Kyiv", "Doha"])
def test_reply(city, potato_case):
    reply = potato_case.output(travel.reply(city))
    potato_case.score("words", len(reply.split()))
    assert city in reply
