"""Which questions to ask, in what order. Each recipe tells its course in its `plan.py`."""
