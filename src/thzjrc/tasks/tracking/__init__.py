"""A user who moves: in each frame a method chooses where to listen, hears one slot of pilots, and gives beams."""

from thzjrc.tasks.tracking.task import TrackingTask

__all__ = ["TrackingTask"]
