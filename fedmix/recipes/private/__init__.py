"""The differentially private fit: bounded contributions, noise, and stages that can bear it."""
