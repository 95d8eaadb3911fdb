"""The driver, and the interface for writing a method."""

from jaxda.cycling.method import Info, Method, Status
from jaxda.cycling.problem import Problem
from jaxda.cycling.result import Restart
from jaxda.cycling.schedule import Cycle
from jaxda.cycling.window import Window

__all__ = ["Cycle", "Info", "Method", "Problem", "Restart", "Status", "Window"]
