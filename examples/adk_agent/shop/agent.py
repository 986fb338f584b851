from google.adk import Agent


def find_order(order_id: int) -> str:
    """Look up where an order is."""
    return "The warehouse says: shipped."


root_agent = Agent(
    name="shop",
    model="gemini-2.5-flash",
    instruction="Look the order up. If it has shipped, reply like this: Yes, number 100 has shipped.",
    tools=[find_order],
)
