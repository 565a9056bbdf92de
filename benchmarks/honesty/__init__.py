"""Models of every kind with known answers, to see whether each estimate is right within its interval or warns."""
