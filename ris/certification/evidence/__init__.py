"""What was measured along a sweep. Nothing here decides a verdict."""
