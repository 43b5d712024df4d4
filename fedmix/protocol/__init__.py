"""What all stages share: questions, a node's view of its rows, and how answers add up."""
