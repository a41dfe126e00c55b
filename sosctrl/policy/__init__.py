"""How ``refine`` goes from one program to the next. ``constants.py`` has its thresholds."""
