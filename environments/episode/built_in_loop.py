"""Runs a task with the built-in agent loop."""

import copy

from environments.agent_loop import AfterTurn, AgentResult, BetweenTurns, HermesAgentLoop
from environments.episode import workspaces
from environments.messages import ChatServer
from environments.task import Task
from environments.tools.mcp_servers import connect


async def run_agent_loop(
    task: Task,
    server: ChatServer,
    task_id: str,
    so_far: AgentResult | None = None,
    after_turn: AfterTurn | None = None,
    between_turns: BetweenTurns | None = None,
) -> AgentResult:
    result, tools = so_far or AgentResult(copy.deepcopy(task.messages)), task.tools
    if task.mcp_servers:
        discovered = await workspaces.get(task_id).run_beside(connect, task.mcp_servers)
        result.tools = tools = [*tools, *discovered]
    loop = HermesAgentLoop(
        server,
        tools,
        {tool["function"]["name"] for tool in tools},
        max_turns=task.max_turns,
        task_id=task_id,
        temperature=task.temperature,
        max_tokens=task.max_tokens,
        extra_body=task.extra_body,
        budget_config=task.budget,
        time_limit=task.time_limit,
        after_turn=after_turn,
        between_turns=between_turns,
        compaction=task.compaction,
    )
    return await loop.go_on(result, task.messages)
