"""One file for each likelihood, and the types of target that they take."""
