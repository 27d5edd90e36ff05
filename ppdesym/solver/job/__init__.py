"""One solve in progress: its options, the loop that refines it, and the workers that it runs on."""
