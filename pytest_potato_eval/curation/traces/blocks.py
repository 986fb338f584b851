"""Content blocks that traces hold and the evaluators' reader does not know."""

from __future__ import annotations

from typing import Any


def with_known_blocks(item: dict[str, Any]) -> dict[str, Any]:
    changed = {
        key: list(map(_block, item[key])) for key in ("parts", "content") if isinstance(item.get(key), list)
    }
    blocks = (block for blocks in changed.values() for block in blocks if isinstance(block, dict))
    # A tool's own message is read as one result. As a user's, each of its blocks is read as one.
    has_results = item.get("role") == "tool" and any(block.get("type") == "tool_result" for block in blocks)
    return {**item, **changed, **({"role": "user"} if has_results else {})}


def _block(block: Any) -> Any:
    """The blocks of GenAI messages, Bedrock's Converse API and Vercel's AI SDK, in Anthropic's terms."""
    if not isinstance(block, dict):
        return block
    kind = block.get("type")
    if kind == "text" and "text" not in block:
        return {"type": "text", "text": block.get("content")}
    if kind in ("tool_call_response", "server_tool_call_response"):
        content = block.get("response", block.get("result", block.get(kind)))
        return {"type": "tool_result", "tool_use_id": block.get("id"), "content": content}
    if kind == "server_tool_call" and kind in block:
        return {"type": "tool_use", "id": block.get("id"), "name": block.get("name"), "input": block[kind]}
    if kind == "tool-call":
        given = block.get("input", block.get("args"))
        return {
            "type": "tool_use",
            "id": block.get("toolCallId"),
            "name": block.get("toolName"),
            "input": given,
        }
    if kind == "tool-result":
        content = block.get("output", block.get("result"))
        return {"type": "tool_result", "tool_use_id": block.get("toolCallId"), "content": content}
    if kind in ("blob", "uri"):
        return {**block, "type": "file"}
    if isinstance(use := block.get("toolUse"), dict):
        return {
            "type": "tool_use",
            "id": use.get("toolUseId"),
            "name": use.get("name"),
            "input": use.get("input"),
        }
    if isinstance(result := block.get("toolResult"), dict):
        return {
            "type": "tool_result",
            "tool_use_id": result.get("toolUseId"),
            "content": result.get("content"),
        }
    return {"type": "reasoning"} if "reasoningContent" in block else block
