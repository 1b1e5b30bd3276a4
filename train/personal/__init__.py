"""Teaching a trained detector one person, without letting it forget the others."""
