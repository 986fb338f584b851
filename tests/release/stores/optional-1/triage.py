import os


class RateLimitError(Exception):
    pass


def route(n, model):
    if n == 11:
        raise RateLimitError("slow down")
    team = "billing" if n % 2 and not os.environ.get("BROKEN") else "other"
    return {
        "model": model,
        "choices": [{"message": {"role": "assistant", "content": team}, "finish_reason": "stop"}],
        "usage": {"prompt_tokens": 100 + n, "completion_tokens": 1},
    }


def style(outputs):
    text = outputs["choices"][0]["message"]["content"]
    return {"is_short": len(text) < 10, "is_lower": text.islower()}


def chat(messages):
    return "No." if os.environ.get("BROKEN") else f"You said {messages[-1]['content']}."
