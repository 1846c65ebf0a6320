"""The tasks. Each owns its data, its hardware, its loss, its metrics, its rivals and its part of the report."""

from thzjrc.tasks.registry import TASKS, register_task, task_named

__all__ = ["TASKS", "register_task", "task_named"]
