"""The runtime: a server's state, its requests, a node, and how answers add up."""
