"""The default fit: a search for groups, and a comparison of models on held-out clients."""
