"""What we know of torch and of each training framework."""
