"""The tree algorithms: arrays in, arrays out, no Gymnasium."""
