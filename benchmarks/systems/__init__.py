"""Speed, memory, faults, and an audit of the privacy."""
