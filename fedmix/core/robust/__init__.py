"""What keeps odd data from swaying a fit. Each file is named for what it screens."""
