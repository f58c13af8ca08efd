"""Many runs on arrays: starts and moves, the race among them, and the proof."""
