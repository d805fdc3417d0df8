"""The type of a study's job."""

from collections.abc import Callable
from typing import Any

Job = Callable[[Any], Any]  # takes what all jobs share
