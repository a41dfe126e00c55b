"""The explorer: one page that evaluates v, the laws and the closed loop itself, on any plane of time and the states.

Python describes a *scene* as data, and the scripts beside it draw that with D3. No user's text becomes code or markup.
"""
