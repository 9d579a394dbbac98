"""Reading, checking and expanding configs."""
