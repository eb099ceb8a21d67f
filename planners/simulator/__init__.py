"""Planning for Gymnasium environments that have no `Problem`."""
