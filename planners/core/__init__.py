"""What every stage is written against: models, paths, controls and frames."""
