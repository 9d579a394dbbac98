"""What a run writes: its folder, tables and plots."""
