"""A scripted YC-Bench player: everyone works on one task at a time, the quickest on offer."""

import json

from tests.model_server import calls


def commands(*lines):
    return calls(*(("run_command", {"command": f"yc-bench {line}"}) for line in lines))


def results(messages):
    return [json.loads(message["content"]) for message in messages if message["role"] == "tool"]


def manager(request, tasks=4):
    """After that many tasks, it lets the time run out."""
    seen = [result["output"] for result in results(request.messages)]
    if not seen:
        return commands("employee list", "company status")
    staff, last = seen[0]["employees"], seen[-1]
    if last.get("terminal_reason"):
        return "The run is over."
    if "prestige" in last and last["tasks"]["completed"] < tasks:
        level = int(max(last["prestige"].values()))
        return commands(f"market browse --required-prestige-lte {level} --limit 12")
    if "total" in last and last["tasks"]:
        task = f"--task-id {min(last['tasks'], key=lambda t: _hours(t, staff))['task_id']}"
        assign = [f"task assign {task} --employee-id {e['employee_id']}" for e in staff]
        return commands(f"task accept {task}", *assign, f"task dispatch {task}", "sim resume")
    if any(event["type"] == "task_completed" for event in last.get("wake_events", ())):
        return commands("company status")
    return commands("sim resume")


def _hours(task, staff):
    return max(
        need["required_qty"] / sum(employee["skills"][need["domain"]] for employee in staff)
        for need in task["requirements"]
    )
