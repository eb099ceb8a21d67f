"""Users' own environments: building them with other keywords, and telling them apart."""
