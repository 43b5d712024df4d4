"""Secure aggregation: answers as integers, and the masks that hide all but their sum."""
