"""What a row's features are."""
