"""All that a job found, as plain values."""

import sys

from sosctrl.feedback import moments, piecewise, predictive

# The manual of release 0.2 names classes by these paths.
sys.modules.update(
    {f"{__name__}.{module.__name__.rpartition('.')[2]}": module for module in (moments, piecewise, predictive)}
)
