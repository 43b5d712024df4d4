"""The stages of a fit, their order, and the node that answers them."""
