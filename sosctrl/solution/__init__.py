"""The solution that users hold: findings, with their pictures, exports and files."""

import sys

from sosctrl.feedback import moments, piecewise
from sosctrl.solution import controller as controllers

# The manual of release 0.1 names classes by these paths.
sys.modules.update(
    {f"{__name__}.controllers": controllers, f"{__name__}.moments": moments, f"{__name__}.piecewise": piecewise}
)
